"""From what `--model` names to a GGUF file on disk."""

import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path

import huggingface_hub as hub
from filelock import FileLock
from platformdirs import user_cache_path

from pacer_graph.apps.local.convert import FAMILIES, Family, convert, family_of
from pacer_graph.errors import InputError, PacerError

_FORMS = (
    "give a GGUF file, OWNER/REPO/FILE.gguf or OWNER/REPO[:QUANT] on the Hugging Face hub, "
    "or a SmolLM2 or SmolLM3 checkpoint"
)
_CHECKPOINT_FILES = ["config.json", "tokenizer*.json", "chat_template.jinja", "model*.safetensors"]
_HUB_NAME = re.compile(r"(?P<repo>\w[\w.-]*/\w[\w.-]*?)(?:[/:](?P<file>.+))?")

Notify = Callable[[str], None]


def gguf_file(model: str, notify: Notify) -> Path:
    path = Path(model).expanduser()
    if path.is_file():
        with path.open("rb") as file:
            if file.read(4) != b"GGUF":
                raise InputError(f"{model} is not a GGUF file: {_FORMS}.")
        return path
    if shards := sorted(path.glob("model*.safetensors")):
        stamp = hashlib.sha256(f"{path.resolve()} {shards[0].stat().st_mtime_ns}".encode()).hexdigest()[:12]
        return _converted(f"{path.resolve().name}-{stamp}", _family(path / "config.json"), lambda: path, notify)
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
    for family in FAMILIES.values() if wanted is None else ():
        if _cached(repo, family).exists():
            return _cached(repo, family)
    try:
        files = hub.list_repo_files(repo)
    except Exception:  # offline, most likely
        if downloaded := _downloaded_ggufs(repo):
            return downloaded[_choose_gguf(repo, list(downloaded), wanted)]
        raise
    offered = [file for file in files if file.endswith(".gguf")]
    if offered or wanted:
        return Path(hub.hf_hub_download(repo, _choose_gguf(repo, offered, wanted)))

    def download() -> Path:
        notify(f"Downloading {repo}, once.")
        return Path(hub.snapshot_download(repo, allow_patterns=_CHECKPOINT_FILES))

    return _converted(repo, _family(Path(hub.hf_hub_download(repo, "config.json"))), download, notify)


def _downloaded_ggufs(repo: str) -> dict[str, Path]:
    snapshots = Path(hub.constants.HF_HUB_CACHE) / f"models--{repo.replace('/', '--')}" / "snapshots"
    oldest_first = sorted(snapshots.glob("*"), key=lambda snapshot: snapshot.stat().st_mtime)
    return {file.relative_to(folder).as_posix(): file for folder in oldest_first for file in folder.rglob("*.gguf")}


def _choose_gguf(repo: str, offered: list[str], quantisation: str | None) -> str:
    matching = [file for file in offered if (quantisation or "").lower() in file.lower()]
    if len(matching) != 1:
        raise InputError(f"Name one GGUF file of {repo}, as {repo}/FILE.gguf. It has: {', '.join(offered) or 'none'}.")
    return matching[0]


def _cached(name: str, family: Family) -> Path:
    return user_cache_path("pacer-graph") / f"{name.replace('/', '--')}.{family.quantisation}.gguf"


def _converted(name: str, family: Family, checkpoint: Callable[[], Path], notify: Notify) -> Path:
    target = _cached(name, family)
    target.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{target}.lock"):
        if not target.exists():
            folder, draft = checkpoint(), target.with_suffix(".part")
            notify(f"Converting it to {target}, once.")
            convert(folder, family, draft)
            draft.replace(target)
    return target


def _family(config: Path) -> Family:
    family = family_of(json.loads(config.read_text(encoding="utf-8"))) if config.is_file() else None
    if family is None:
        raise InputError(f"Only SmolLM2 and SmolLM3 checkpoints can be converted: {_FORMS}.")
    return family
