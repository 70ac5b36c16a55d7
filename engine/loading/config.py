"""A model's shape, from config.json or GGUF metadata. Refuses what we would compute wrongly.

The files are read directly: transformers' config classes take seconds to import, with torch.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct, ValidationError, convert

from klpm.engine.errors import StartupError, require_supported
from klpm.engine.loading import gguf_config
from klpm.engine.loading.gguf_file import GgufHeader, read_gguf_header
from klpm.engine.loading.quantization_config import read_quantization
from klpm.engine.model.config import FAMILIES, ModelConfig
from klpm.engine.model.rope import Positive, Rope
from klpm.engine.user_files import read_json_object

_Size = Annotated[int, Meta(gt=0, lt=2**31)]

_DEFAULT_WINDOW = 4096
_MAX_HEAD_DIM = 1024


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


def load_config(path: str | Path, header: GgufHeader | None = None) -> ModelConfig:
    """`path` is a model folder or a GGUF file, whose `header` may have been read already."""
    path = Path(path)
    if not path.is_dir():
        with _blame(path):
            return _from_gguf(path, header or read_gguf_header(path))
    file = path / "config.json"
    with _blame(file):
        values = read_json_object(file)
        config = _from_json(values)
        ends = _eos_ids(values)
    file = path / "generation_config.json"
    if file.exists():
        with _blame(file):
            ends += _eos_ids(read_json_object(file))
    return _with_eos(config, ends)


@contextmanager
def _blame(file: Path) -> Iterator[None]:
    """Turns a bad value into a `StartupError` that names the file."""
    try:
        yield
    except StartupError:
        raise
    except (ValueError, ValidationError) as error:
        raise StartupError(f"{file}: {error}") from None


def _from_json(values: dict[str, Any]) -> ModelConfig:
    model_type = values.get("model_type")
    require_supported("model_type", model_type, *FAMILIES)
    family = FAMILIES[str(model_type)]
    has_window = family.always_slides or values.get("use_sliding_window")
    window = values.get("sliding_window", _DEFAULT_WINDOW) if has_window else None
    values = _without_nulls(values | {"sliding_window": window})
    require_supported("hidden_act", values.get("hidden_act", "silu"), "silu", "swish")
    for name in ("attention_bias", "mlp_bias"):
        require_supported(name, values.get(name, False), False)
    fields = convert(values, _Fields)
    without_head = family.architecture.replace("ForCausalLM", "Model")
    for architecture in fields.architectures:
        name = architecture.replace("LLaMA", "Llama")
        require_supported("architecture", name, family.architecture, without_head)
    num_heads = fields.num_attention_heads
    num_kv_heads = fields.num_key_value_heads or num_heads
    head_dim = fields.head_dim or family.default_head_dim or fields.hidden_size // num_heads
    if num_heads % num_kv_heads:
        raise ValueError(f"num_key_value_heads {num_kv_heads} must divide the {num_heads} heads")
    if head_dim % 2 or not 0 < head_dim <= _MAX_HEAD_DIM:
        raise ValueError(
            f"head_dim must be an even number from 2 to {_MAX_HEAD_DIM}, not {head_dim}"
        )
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
        family=str(model_type),
        sliding_window=fields.sliding_window,
        quantization=read_quantization(values),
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
    config = _from_json(gguf_config.config_values(header))
    frequencies = np.array(config.rope_inverse_frequencies, np.float32)
    frequencies /= gguf_config.rope_divisors(path, header, config.head_dim)
    config = replace(config, rope_inverse_frequencies=tuple(frequencies.tolist()))
    return _with_eos(config, gguf_config.end_token_ids(header))


def _eos_ids(values: dict[str, Any]) -> list[int]:
    ids = convert(values, _Ends).eos_token_id
    if isinstance(ids, int):
        return [ids]
    return ids or []


def _with_eos(config: ModelConfig, ids: list[int]) -> ModelConfig:
    """Drops ids that cannot be sampled, such as the -1 that some files use for none."""
    kept = dict.fromkeys(i for i in ids if 0 <= i < config.vocab_size)
    return replace(config, eos_token_ids=tuple(kept))


def _without_nulls(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
