"""Sampling once and replaying many times: problem files, recorded pools, replay and statistics."""
