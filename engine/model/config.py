"""A model's shape, from config.json or GGUF metadata. Refuses what we would compute wrongly.

The files are read directly: transformers' config classes take seconds to import, with torch.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct, ValidationError, convert

from klpm.engine.errors import StartupError
from klpm.engine.model.gguf_file import GgufHeader, read_gguf_header
from klpm.engine.model.rope import Positive, Rope
from klpm.engine.text_files import read_json_object

_Size = Annotated[int, Meta(gt=0, lt=2**31)]

# Each family's tensors beyond Llama's, by their GGUF names. Mistral's GGUF files say llama.
_FAMILIES = {"llama": "", "mistral": "", "qwen2": r"[qkv]\.bias", "qwen3": r"[qk]_norm\.weight"}
_GGUF_KEYS = {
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
_GGUF_TENSORS = re.compile(
    r"(token_embd|output|output_norm|rope_freqs"
    r"|blk\.\d+\.(attn_(norm|q|k|v|output)|ffn_(norm|gate|up|down)))\.weight"
)
_GGUF_DTYPES = {"F32": "float32", "F16": "float16", "BF16": "bfloat16"}
# Most GGUF files name only one EOS id, so the others are known by their text, as in llama.cpp.
_END_TOKENS = ("<|end_of_text|>", "<|eot_id|>", "<|eom_id|>", "<|im_end|>", "<|endoftext|>")


@dataclass(frozen=True, kw_only=True)
class ModelConfig:
    vocab_size: int
    hidden_size: int
    intermediate_size: int
    num_layers: int
    num_heads: int
    num_kv_heads: int
    head_dim: int
    rms_norm_eps: float
    max_position_embeddings: int
    tie_word_embeddings: bool
    dtype: str | None
    """The checkpoint's, such as "bfloat16". None if it is quantized or does not say."""
    rope_inverse_frequencies: tuple[float, ...]
    """head_dim / 2 float32 values, with any scaling applied."""
    eos_token_ids: tuple[int, ...]
    family: str = "llama"
    sliding_window: int | None = None
    """Not computed, so the context must not be longer."""

    @property
    def has_qkv_bias(self) -> bool:
        return self.family == "qwen2"

    @property
    def has_head_norms(self) -> bool:
        return self.family == "qwen3"


class _Fields(Struct, frozen=True):
    """What we read of config.json, with transformers' defaults."""

    vocab_size: _Size
    hidden_size: _Size
    intermediate_size: _Size
    num_hidden_layers: _Size
    num_attention_heads: _Size
    num_key_value_heads: _Size | None = None
    head_dim: _Size | None = None
    rms_norm_eps: Positive = 1e-6
    max_position_embeddings: _Size = 2048
    tie_word_embeddings: bool = False
    dtype: str | None = None
    torch_dtype: str | None = None
    rope_theta: Positive = 10000.0
    partial_rotary_factor: float = 1.0
    rope_scaling: dict[str, Any] = {}
    rope_parameters: dict[str, Any] = {}
    architectures: list[str] = []
    sliding_window: _Size | None = None


class _Ends(Struct, frozen=True):
    eos_token_id: int | list[int] | None = None


def load_config(path: str | Path) -> ModelConfig:
    """`path` is a model folder or a GGUF file."""
    path = Path(path)
    if not path.is_dir():
        with _blame(path):
            return _from_gguf(path, read_gguf_header(path))
    with _blame(file := path / "config.json"):
        values = read_json_object(file)
        config, ends = _from_json(values), _eos_ids(values)
    if (file := path / "generation_config.json").exists():
        with _blame(file):
            ends += _eos_ids(read_json_object(file))
    return _with_eos(config, ends)


@contextmanager
def _blame(file: Path) -> Iterator[None]:
    try:
        yield
    except StartupError:
        raise
    except (ValueError, ValidationError) as error:
        raise StartupError(f"{file}: {error}") from None


def _from_json(values: dict[str, Any]) -> ModelConfig:
    _require("model_type", family := values.get("model_type"), *_FAMILIES)
    has_window = family == "mistral" or values.get("use_sliding_window")
    window = values.get("sliding_window", 4096) if has_window else None
    values = _without_nulls(values | {"sliding_window": window})
    _require("hidden_act", values.get("hidden_act", "silu"), "silu", "swish")
    for name in ("attention_bias", "mlp_bias"):
        _require(name, values.get(name, False), False)
    if values.get("quantization_config"):
        raise ValueError("quantization_config is not supported; use 16-bit weights or a GGUF file")
    fields = convert(values, _Fields)
    for architecture in fields.architectures:
        _require(
            "architecture",
            architecture.replace("LLaMA", "Llama"),
            f"{str(family).title()}ForCausalLM",
        )
    num_heads = fields.num_attention_heads
    num_kv_heads = fields.num_key_value_heads or num_heads
    head_dim = fields.head_dim or (128 if family == "qwen3" else fields.hidden_size // num_heads)
    if num_heads % num_kv_heads:
        raise ValueError(f"num_key_value_heads {num_kv_heads} must divide the {num_heads} heads")
    if head_dim % 2 or not 0 < head_dim <= 1024:
        raise ValueError(f"head_dim must be an even number from 2 to 1024, not {head_dim}")
    return ModelConfig(
        vocab_size=fields.vocab_size,
        hidden_size=fields.hidden_size,
        intermediate_size=fields.intermediate_size,
        num_layers=fields.num_hidden_layers,
        num_heads=num_heads,
        num_kv_heads=num_kv_heads,
        head_dim=head_dim,
        rms_norm_eps=fields.rms_norm_eps,
        max_position_embeddings=fields.max_position_embeddings,
        tie_word_embeddings=fields.tie_word_embeddings,
        dtype=fields.dtype or fields.torch_dtype,
        rope_inverse_frequencies=tuple(_rope(fields).inverse_frequencies(head_dim).tolist()),
        eos_token_ids=(),
        family=str(family),
        sliding_window=fields.sliding_window,
    )


def _rope(fields: _Fields) -> Rope:
    """transformers 5 keeps everything in `rope_parameters`; 4 has theta beside `rope_scaling`."""
    given = _without_nulls(fields.rope_scaling or fields.rope_parameters)
    defaults = {
        "rope_type": given.get("type", "default"),
        "rope_theta": fields.rope_parameters.get("rope_theta") or fields.rope_theta,
        "partial_rotary_factor": fields.partial_rotary_factor,
        "original_max_position_embeddings": fields.max_position_embeddings,
    }
    return convert(defaults | given, Rope)


def _from_gguf(path: Path, header: GgufHeader) -> ModelConfig:
    metadata, tensors = header.metadata, header.tensors
    family = metadata.get("general.architecture", "")
    _require("general.architecture", family, "llama", "qwen2", "qwen3")
    extra = re.compile(rf"blk\.\d+\.attn_{_FAMILIES[family]}")
    for name in tensors:
        if not (_GGUF_TENSORS.fullmatch(name) or extra.fullmatch(name)):  # An expert, say.
            raise ValueError(f"tensor {name!r} is not supported: a plain {family} has none")
    if (embedding := tensors.get("token_embd.weight")) is None:
        raise ValueError("tensor token_embd.weight is missing")
    values = {name: metadata.get(f"{family}.{key}") for name, key in _GGUF_KEYS.items()}
    for name in ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads"):
        if values[name] is None:
            raise ValueError(f"{family}.{_GGUF_KEYS[name]} is missing")
    factor = metadata.get(f"{family}.rope.scaling.factor") or metadata.get(
        f"{family}.rope.scale_linear"
    )
    scaling = metadata.get(f"{family}.rope.scaling.type", "linear")
    if scaling != "none":
        values["rope_scaling"] = {"rope_type": scaling, "factor": factor or 1.0}
    config = _from_json(
        values
        | {
            "model_type": family,
            "vocab_size": embedding.shape[0],
            "tie_word_embeddings": "output.weight" not in tensors,
            "dtype": _GGUF_DTYPES.get(tensors.get("blk.0.attn_q.weight", embedding).type.name),
        }
    )
    for key in (f"{family}.rope.dimension_count", f"{family}.attention.value_length"):
        _require(key, metadata.get(key, config.head_dim), config.head_dim)

    if divisors := tensors.get("rope_freqs.weight"):  # How GGUF stores llama3 scaling.
        count = config.head_dim // 2
        factors = np.fromfile(path, np.float32, count, offset=divisors.offset)
        if (divisors.type.name, divisors.shape) != ("F32", (count,)) or not (factors > 0).all():
            raise ValueError(f"tensor rope_freqs.weight must hold {count} positive float32 values")
        scaled = np.array(config.rope_inverse_frequencies, np.float32) / factors
        config = replace(config, rope_inverse_frequencies=tuple(scaled.tolist()))

    tokens = convert(metadata.get("tokenizer.ggml.tokens", []), list)
    ends = [metadata.get(f"tokenizer.ggml.{kind}_token_id", -1) for kind in ("eos", "eot", "eom")]
    ends += [tokens.index(token) for token in _END_TOKENS if token in tokens]
    return _with_eos(config, convert(ends, list[int]))


def _eos_ids(values: dict[str, Any]) -> list[int]:
    ids = convert(values, _Ends).eos_token_id
    return [ids] if isinstance(ids, int) else ids or []


def _with_eos(config: ModelConfig, ids: list[int]) -> ModelConfig:
    """Drops ids that cannot be sampled, such as the -1 that some files use for none."""
    kept = dict.fromkeys(i for i in ids if 0 <= i < config.vocab_size)
    return replace(config, eos_token_ids=tuple(kept))


def _require(name: str, value: object, *supported: object) -> None:
    if value not in supported:
        raise ValueError(
            f"{name} {value!r} is not supported, only {', '.join(map(repr, supported))}"
        )


def _without_nulls(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
