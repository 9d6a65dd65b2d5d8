"""Running a model on this machine, behind the same HTTP as any other server."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from pacer_graph.errors import InputError, PacerError

DEFAULT_MODEL = "HuggingFaceTB/SmolLM2-360M-Instruct"

_ANY_MODEL = {"attempts": 16, "keep_percent": 50.0, "concurrency": 4, "temperature": 0.6, "top_p": 0.95}
_SMOLLM2 = {
    **_ANY_MODEL,
    "attempts": 12,
    "window": 32,
    "max_tokens": 200,
    "candidates": 3,
    "rationale_tokens": 40,
    "solution_tokens": 64,
    "review_tokens": 160,
}


class Embedded(NamedTuple):
    base_url: str
    model: str
    pid: int


def _is_small(model: str | None) -> bool:
    return "smol" in Path(model or DEFAULT_MODEL).name.lower()


def local_defaults(model: str | None) -> dict[str, Any]:
    """Settings that a laptop can finish. A real reasoner keeps the paper's window and budgets."""
    return dict(_SMOLLM2 if _is_small(model) else _ANY_MODEL)


@contextmanager
def embedded_server(model: str | None = None, notify: Callable[[str], None] = lambda _: None) -> Iterator[Embedded]:
    if not all(map(find_spec, ("xllamacpp", "gguf", "huggingface_hub", "ml_dtypes", "platformdirs", "safetensors"))):
        raise InputError("--local needs the extra `local`: in the project's folder, run pip install '.[local]'.")
    from pacer_graph.local.weights import gguf_file

    model = model or DEFAULT_MODEL
    path = gguf_file(model, notify)
    name = path.name if model.endswith(".gguf") else model
    sizes = [str(local_defaults(model)["concurrency"]), "2048" if _is_small(model) else "16384"]
    command = [sys.executable, "-P", str(Path(__file__).with_name("server_process.py")), str(path), name, *sizes]
    with (
        tempfile.TemporaryFile() as log,
        # A session of its own, or Ctrl-C would kill the server under the streams that are being closed.
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, start_new_session=True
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
