"""llama.cpp's server, in a process of its own: `server_process.py GGUF NAME SLOTS CONTEXT`.

It prints its address, and lives until its standard input closes, so it cannot outlive its parent.
"""

import os
import sys

import xllamacpp


def main(path: str, name: str, slots: str, context: str) -> None:
    address = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # llama.cpp logs to both
    params = xllamacpp.CommonParams()
    params.model.path = path
    params.model_alias = {name}
    params.hostnames = ["127.0.0.1"]
    params.n_parallel = int(slots)
    params.n_ctx = int(slots) * int(context)
    params.n_threads_http = int(slots) + 4
    params.endpoint_metrics = True
    params.cache_ram_mib = 0
    server = xllamacpp.Server(params)
    print(server.listening_address, file=address, flush=True)
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
