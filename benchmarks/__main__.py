"""python -m benchmarks [NAME...] runs the benchmarks that need no data and no model."""

import os
import platform
import sys
from importlib import import_module

if __name__ == "__main__":
    print(f"Python {platform.python_version()} on {os.cpu_count()} {platform.machine()} cores")
    for name in sys.argv[1:] or (
        "startup",
        "streaming",
        "checkpoints",
        "questions",
        "replay",
        "tuning",
        "grouping",
        "endpoint",
        "busy_server",
        "soak",
    ):
        import_module(f"benchmarks.{name}").main()
