"""From what `--model` names to a GGUF file on disk, which may have to be downloaded or converted."""

import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import huggingface_hub as hub
import ml_dtypes  # noqa: F401  (teaches numpy bfloat16)
import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path
from safetensors import safe_open

from pacer_graph.errors import InputError, PacerError

_FORMS = (
    "give a GGUF file, OWNER/REPO/FILE.gguf or OWNER/REPO[:QUANT] on the Hugging Face hub, "
    "or a SmolLM2 or SmolLM3 checkpoint"
)
_CHECKPOINT_FILES = ["config.json", "tokenizer*.json", "chat_template.jinja", "model*.safetensors"]
_HUB_NAME = re.compile(r"(?P<repo>\w[\w.-]*/\w[\w.-]*?)(?:[/:](?P<file>.+))?")

Notify = Callable[[str], None]


class Family(NamedTuple):
    """What differs between the kinds of checkpoint that can be converted."""

    architecture: str
    pre_tokenizer: str
    quantisation: str


# By the checkpoint's model type and vocabulary size. SmolLM3 is packed tighter, so that a laptop can run it.
FAMILIES = {
    ("llama", 49152): Family("llama", "smollm", "Q8_0"),
    ("smollm3", 128256): Family("smollm3", "llama-bpe", "Q4_0"),
}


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
    fields = _read_json(config) if config.is_file() else {}
    family = FAMILIES.get((fields.get("model_type", ""), fields.get("vocab_size", 0)))
    if family is None:
        raise InputError(f"Only SmolLM2 and SmolLM3 checkpoints can be converted: {_FORMS}.")
    return family


def convert(checkpoint: Path, family: Family, target: Path) -> None:
    """Write a SmolLM2 or SmolLM3 checkpoint as a GGUF file for llama.cpp, without torch."""
    config, tokenizer = (_read_json(checkpoint / name) for name in ("config.json", "tokenizer.json"))
    out = gguf.GGUFWriter(target, family.architecture)
    out.add_file_type(gguf.LlamaFileType[f"MOSTLY_{family.quantisation}"])
    out.add_chat_template(_chat_template(checkpoint))
    _add_shape(out, config)
    _add_vocabulary(out, config, tokenizer, family)
    for shard in sorted(checkpoint.glob("model*.safetensors")):
        _add_weights(out, config, shard, family)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


def _read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def _chat_template(checkpoint: Path) -> str:
    if (own_file := checkpoint / "chat_template.jinja").is_file():
        return own_file.read_text(encoding="utf-8")
    if template := _read_json(checkpoint / "tokenizer_config.json").get("chat_template"):
        return str(template)
    raise InputError("This checkpoint has no chat template: use the version of it that was tuned for chat.")


def _add_shape(out: Any, config: dict[str, Any]) -> None:
    out.add_context_length(config["max_position_embeddings"])
    out.add_embedding_length(config["hidden_size"])
    out.add_block_count(config["num_hidden_layers"])
    out.add_feed_forward_length(config["intermediate_size"])
    out.add_head_count(config["num_attention_heads"])
    out.add_head_count_kv(config["num_key_value_heads"])
    out.add_rope_freq_base(config["rope_theta"])
    out.add_rope_dimension_count(config["hidden_size"] // config["num_attention_heads"])
    out.add_layer_norm_rms_eps(config["rms_norm_eps"])


def _add_vocabulary(out: Any, config: dict[str, Any], tokenizer: dict[str, Any], family: Family) -> None:
    ids = dict(tokenizer["model"]["vocab"])
    types = {}
    for added in tokenizer["added_tokens"]:
        ids[added["content"]] = added["id"]
        # llama.cpp hides control tokens from the text, where it must be able to find markers such as <think>.
        types[added["content"]] = gguf.TokenType.CONTROL if added["special"] else gguf.TokenType.USER_DEFINED
    tokens = sorted(ids, key=ids.__getitem__)
    out.add_tokenizer_model("gpt2")
    out.add_tokenizer_pre(family.pre_tokenizer)
    out.add_token_list(tokens)
    out.add_token_types([types.get(token, gguf.TokenType.NORMAL) for token in tokens])
    out.add_token_merges([pair if isinstance(pair, str) else " ".join(pair) for pair in tokenizer["model"]["merges"]])
    out.add_bos_token_id(config["bos_token_id"])
    out.add_eos_token_id(config["eos_token_id"])
    out.add_add_bos_token(False)


def _add_weights(out: Any, config: dict[str, Any], shard: Path, family: Family) -> None:
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[family.architecture.upper()], config["num_hidden_layers"])
    rotary_heads = {"q_proj": config["num_attention_heads"], "k_proj": config["num_key_value_heads"]}
    with safe_open(shard, "np") as tensors:
        for key in tensors.keys():  # noqa: SIM118  (not a dict)
            weight = tensors.get_tensor(key).astype(np.float32)
            if heads := rotary_heads.get(key.split(".")[-2]):
                # The hub stores each head's rotary pairs as two halves; llama.cpp wants them adjacent.
                weight = weight.reshape(heads, 2, -1, weight.shape[1]).swapaxes(1, 2).reshape(weight.shape)
            name = names.get_name(key, try_suffixes=(".weight",))
            if weight.ndim == 1:
                out.add_tensor(name, weight)
            else:
                # The embeddings double as the output layer, so their precision is that of the logprobs.
                packing = gguf.GGMLQuantizationType["Q8_0" if "embed_tokens" in key else family.quantisation]
                out.add_tensor(name, gguf.quantize(weight, packing), raw_dtype=packing)
