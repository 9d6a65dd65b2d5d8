#!/usr/bin/env bash
# One address in front of several replicas of a model: router.sh http://gpu1:8000 http://gpu2:8000
# Install the router with `pip install vllm-router`, and point PACER_BASE_URL at http://127.0.0.1:30000/v1.
#
# Round robin, because all attempts share one prompt: a cache-aware policy would favour one replica.
# The default timeout of 1,800 s would cut long traces.
exec vllm-router \
  --host 127.0.0.1 --port "${PORT:-30000}" \
  --prometheus-host 127.0.0.1 --prometheus-port "${METRICS_PORT:-29000}" \
  --policy round_robin \
  --request-timeout-secs 86400 \
  --health-check-interval-secs 5 \
  --worker-startup-check-interval 1 \
  --worker-urls "$@"
