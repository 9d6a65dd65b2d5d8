"""Converts a SmolLM2 or SmolLM3 checkpoint to a GGUF file for llama.cpp, without torch."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import ml_dtypes  # noqa: F401  (teaches numpy bfloat16)
import numpy as np
from safetensors import safe_open

from pacer_graph.errors import InputError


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


def family_of(config: dict[str, Any]) -> Family | None:
    return FAMILIES.get((config.get("model_type", ""), config.get("vocab_size", 0)))


def convert(checkpoint: Path, family: Family, target: Path) -> None:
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
