"""The rules of the method: pure functions, shared by live runs and replays."""
