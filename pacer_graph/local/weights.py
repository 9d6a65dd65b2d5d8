"""From what `--model` names to a GGUF file on disk."""

import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path

import huggingface_hub as hub
from filelock import FileLock
from platformdirs import user_cache_path

from pacer_graph.errors import InputError, PacerError
from pacer_graph.local.convert import convert, is_smollm2

_FORMS = "give a GGUF file, OWNER/REPO/FILE.gguf or OWNER/REPO[:QUANT] on the Hugging Face hub, or a SmolLM2 checkpoint"
_HUB_NAME = re.compile(r"(?P<repo>\w[\w.-]*/\w[\w.-]*?)(?:[/:](?P<file>.+))?")

Notify = Callable[[str], None]


def gguf_file(model: str, notify: Notify) -> Path:
    path = Path(model).expanduser()
    if path.is_file():
        with path.open("rb") as file:
            if file.read(4) != b"GGUF":
                raise InputError(f"{model} is not a GGUF file: {_FORMS}.")
        return path
    if (path / "model.safetensors").is_file():
        stamp = f"{path.resolve()} {(path / 'model.safetensors').stat().st_mtime_ns}"
        return _converted(
            f"{path.resolve().name}-{hashlib.sha256(stamp.encode()).hexdigest()[:12]}", lambda: path, notify
        )
    name = _HUB_NAME.fullmatch(model)
    if name is None or name["repo"].endswith(".gguf"):
        raise InputError(f"There is no model at {model}: {_FORMS}.")
    try:
        return _from_hub(name["repo"], name["file"], notify)
    except PacerError:
        raise
    except Exception as error:  # the hub's client raises its HTTP library's errors too
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise PacerError(f"Could not get {model} from the Hugging Face hub ({cause}): {_FORMS}.") from None


def _from_hub(repo: str, wanted: str | None, notify: Notify) -> Path:
    if wanted and wanted.endswith(".gguf"):
        return Path(hub.hf_hub_download(repo, wanted))
    if wanted is None and _cached(repo).exists():
        return _cached(repo)
    files = hub.list_repo_files(repo)
    offered = [file for file in files if file.endswith(".gguf")]
    if offered or wanted:
        return Path(hub.hf_hub_download(repo, _choose_gguf(repo, offered, wanted)))

    def download() -> Path:
        _require_smollm2(Path(hub.hf_hub_download(repo, "config.json")))
        notify(f"Downloading {repo}, once.")
        return Path(hub.snapshot_download(repo, allow_patterns=["config.json", "tokenizer*.json", "model.safetensors"]))

    return _converted(repo, download, notify)


def _choose_gguf(repo: str, offered: list[str], quantisation: str | None) -> str:
    matching = [file for file in offered if (quantisation or "").lower() in file.lower()]
    if len(matching) != 1:
        raise InputError(f"Name one GGUF file of {repo}, as {repo}/FILE.gguf. It has: {', '.join(offered) or 'none'}.")
    return matching[0]


def _cached(name: str) -> Path:
    return user_cache_path("pacer-graph") / f"{name.replace('/', '--')}.Q8_0.gguf"


def _converted(name: str, checkpoint: Callable[[], Path], notify: Notify) -> Path:
    target = _cached(name)
    target.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{target}.lock"):
        if not target.exists():
            folder, draft = checkpoint(), target.with_suffix(".part")
            _require_smollm2(folder / "config.json")
            notify(f"Converting it to {target}, once.")
            convert(folder, draft)
            draft.replace(target)
    return target


def _require_smollm2(config: Path) -> None:
    if not config.is_file() or not is_smollm2(json.loads(config.read_text(encoding="utf-8"))):
        raise InputError(f"Only SmolLM2 checkpoints can be converted: {_FORMS}.")
