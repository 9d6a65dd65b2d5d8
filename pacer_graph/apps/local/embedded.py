"""Running a model on this machine behind the same HTTP as any other server, with settings that suit a laptop."""

import os
import re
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
    "review_tokens": 400,
}
# It gets room to think. The excerpts are short because a CPU reads prompts hardly faster than it writes.
_SMOLLM3 = {
    **_ANY_MODEL,
    "window": "auto",
    "keep_percent": "auto",
    "candidates": 3,
    "rationale_tokens": 200,
    "solution_tokens": 400,
}


def _is(family: str, model: str | None) -> bool:
    return re.search(family, Path(model or DEFAULT_MODEL).name, re.IGNORECASE) is not None


def _is_smollm2(model: str | None) -> bool:
    return _is(r"smollm2?[-_.:]?(135m|360m|1\.7b)", model)


def local_defaults(model: str | None) -> dict[str, Any]:
    """A model that we do not know keeps the paper's window and budgets, which suit a reasoner."""
    return dict(_SMOLLM2 if _is_smollm2(model) else _SMOLLM3 if _is("smollm3", model) else _ANY_MODEL)


def local_preset(model: str | None) -> str:
    return "adaptive" if _is("smollm3", model) else "paper"


def _context_per_stream(model: str | None) -> int:
    return 2048 if _is_smollm2(model) else 16384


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
    sizes = [str(slots or local_defaults(model)["concurrency"]), str(_context_per_stream(model))]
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
