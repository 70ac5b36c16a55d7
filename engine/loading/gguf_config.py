"""Reads a GGUF file's metadata as the values of a config.json."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import convert
from numpy.typing import NDArray

from klpm.engine.errors import require_supported
from klpm.engine.loading.gguf_file import GgufHeader, GgufStrings

# For each family, a pattern for the attention tensors that it has and Llama lacks.
# Mistral's files call themselves llama.
_FAMILIES = {"llama": "", "qwen2": r"[qkv]\.bias", "qwen3": r"[qk]_norm\.weight"}
_TENSORS = re.compile(
    r"(token_embd|output|output_norm|rope_freqs"
    r"|blk\.\d+\.(attn_(norm|q|k|v|output)|ffn_(norm|gate|up|down)))\.weight"
)
_KEYS = {
    "hidden_size": "embedding_length",
    "intermediate_size": "feed_forward_length",
    "num_hidden_layers": "block_count",
    "num_attention_heads": "attention.head_count",
    "num_key_value_heads": "attention.head_count_kv",
    "head_dim": "attention.key_length",
    "rms_norm_eps": "attention.layer_norm_rms_epsilon",
    "max_position_embeddings": "context_length",
    "rope_theta": "rope.freq_base",
}
_DTYPES = {"F32": "float32", "F16": "float16", "BF16": "bfloat16"}
# Most files name only one EOS id, so the others are known by their text, as in llama.cpp.
_END_TOKENS = ("<|end_of_text|>", "<|eot_id|>", "<|eom_id|>", "<|im_end|>")


def config_values(header: GgufHeader) -> dict[str, Any]:
    family, tensors = header.metadata.get("general.architecture", ""), header.tensors
    require_supported("general.architecture", family, *_FAMILIES)
    extra = re.compile(rf"blk\.\d+\.attn_{_FAMILIES[family]}")
    for name in tensors:
        if not (_TENSORS.fullmatch(name) or extra.fullmatch(name)):  # An expert, say.
            raise ValueError(f"tensor {name!r} is not supported: a plain {family} has none")
    embedding = tensors.get("token_embd.weight")
    if embedding is None:
        raise ValueError("tensor token_embd.weight is missing")

    def read(key: str, default: object = None) -> Any:
        return header.metadata.get(f"{family}.{key}", default)

    values = {name: read(key) for name, key in _KEYS.items()}
    for name in ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads"):
        if values[name] is None:
            raise ValueError(f"{family}.{_KEYS[name]} is missing")
    scaling = read("rope.scaling.type", "linear")
    if scaling != "none":
        factor = read("rope.scaling.factor") or read("rope.scale_linear") or 1.0
        values["rope_scaling"] = {"rope_type": scaling, "factor": factor}
    return values | {
        "model_type": family,
        "vocab_size": embedding.shape[0],
        "tie_word_embeddings": "output.weight" not in tensors,
        "dtype": _DTYPES.get(tensors.get("blk.0.attn_q.weight", embedding).type.name),
    }


def rope_divisors(path: Path, header: GgufHeader, head_dim: int) -> NDArray[np.float32]:
    """One for each inverse frequency. This is how GGUF stores llama3 scaling."""
    family, count = header.metadata["general.architecture"], head_dim // 2
    for key in (f"{family}.rope.dimension_count", f"{family}.attention.value_length"):
        require_supported(key, header.metadata.get(key, head_dim), head_dim)
    tensor = header.tensors.get("rope_freqs.weight")
    if tensor is None:
        return np.ones(count, np.float32)
    divisors = np.fromfile(tensor.file, np.float32, count, offset=tensor.offset)
    if (tensor.type.name, tensor.shape) != ("F32", (count,)) or not (divisors > 0).all():
        raise ValueError(f"tensor rope_freqs.weight must hold {count} positive float32 values")
    return divisors


def end_token_ids(header: GgufHeader) -> list[int]:
    metadata = header.metadata
    stored = metadata.get("tokenizer.ggml.tokens", [])
    tokens = list(stored) if isinstance(stored, GgufStrings) else convert(stored, list)
    texts = list(_END_TOKENS)
    if metadata["general.architecture"].startswith("qwen"):
        texts.append("<|endoftext|>")
    ends = [metadata.get(f"tokenizer.ggml.{kind}_token_id", -1) for kind in ("eos", "eot", "eom")]
    return convert(ends + [tokens.index(text) for text in texts if text in tokens], list[int])
