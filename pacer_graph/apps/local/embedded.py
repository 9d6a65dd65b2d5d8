"""Running a model on this machine, behind the same HTTP as any other server."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from pacer_graph.apps.local.defaults import DEFAULT_MODEL, context_per_stream, local_defaults
from pacer_graph.errors import InputError, PacerError


class Embedded(NamedTuple):
    base_url: str
    model: str
    pid: int


@contextmanager
def embedded_server(
    model: str | None = None, notify: Callable[[str], None] = lambda _: None, slots: int | None = None
) -> Iterator[Embedded]:
    if not all(map(find_spec, ("xllamacpp", "gguf", "huggingface_hub", "ml_dtypes", "platformdirs", "safetensors"))):
        raise InputError("--local needs the extra `local`: in the project's folder, run pip install '.[local]'.")
    from pacer_graph.apps.local.weights import gguf_file

    model = model or DEFAULT_MODEL
    path = gguf_file(model, notify)
    name = path.name if model.endswith(".gguf") else model
    sizes = [str(slots or local_defaults(model)["concurrency"]), str(context_per_stream(model))]
    command = [sys.executable, "-P", str(Path(__file__).with_name("server_process.py")), str(path), name, *sizes]
    # By default its threads spin while they wait for each other, and one other busy process then stalls them all.
    environment = {"GOMP_SPINCOUNT": "100", **os.environ}
    with (
        tempfile.TemporaryFile() as log,
        # A session of its own, or Ctrl-C would kill the server under the streams that are being closed.
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, env=environment, start_new_session=True
        ) as process,
    ):
        try:
            assert process.stdout
            address = process.stdout.readline().decode().strip()
            if not address:
                log.seek(0)
                last_words = " ".join(log.read().decode(errors="replace").strip().splitlines()[-3:])
                raise PacerError(f"llama.cpp could not serve {path}: {last_words}")
            yield Embedded(f"{address}/v1", name, process.pid)
        finally:
            process.kill()
