"""Reads the `quantization_config` of config.json. Refuses by name what we would read wrongly.

What it says of activations and the KV cache is not read, since the kernels round those their own
way. Nor are its lists of unquantized modules: the stored tensors show which those are.
"""

from typing import Any

from msgspec import Struct, ValidationError, convert

from klpm.engine.errors import require_supported
from klpm.engine.model.config import Layout, Quantization
from klpm.engine.model.tensors import Size

_WHOLE_ROW = -1


class _Awq(Struct, frozen=True):
    bits: int = 4
    group_size: int = 128
    zero_point: bool = True
    version: str = "gemm"
    format: str = "gemm"
    backend: str | None = None


class _Gptq(Struct, frozen=True):
    bits: int
    group_size: int = 128
    desc_act: bool = False
    checkpoint_format: str | None = None
    format: str | None = None
    pack_dtype: str = "int32"
    dynamic: dict[str, Any] | None = None


class _Fp8(Struct, frozen=True):
    fmt: str = "e4m3"
    weight_block_size: tuple[Size, Size] | None = None


class _WeightScheme(Struct, frozen=True):
    num_bits: int = 8
    type: str = "int"
    symmetric: bool = True
    strategy: str | None = None
    group_size: int | None = None
    block_structure: tuple[Size, Size] | None = None
    actorder: str | bool | None = None


class _ConfigGroup(Struct, frozen=True):
    weights: _WeightScheme | None = None
    format: str | None = None


class _CompressedTensors(Struct, frozen=True):
    format: str | None = None
    config_groups: dict[str, _ConfigGroup] | None = None
    sparsity_config: dict[str, Any] | None = None


def read_quantization(config: dict[str, Any]) -> Quantization | None:
    """`config` is all of config.json. Raises ValueError."""
    # The second is the name that early versions of compressed-tensors wrote.
    given = config.get("quantization_config") or config.get("compression_config")
    if not given:
        return None
    readers = {
        "awq": _awq,
        "gptq": _gptq,
        "compressed-tensors": _compressed_tensors,
        "fp8": _fp8,
        "mxfp4": _mxfp4,
    }
    try:
        values = convert(given, dict[str, Any])
        method = values.get("quant_method")
        require_supported("quant_method", method, *readers)
        return readers[str(method)](values)
    except (ValueError, ValidationError) as error:
        raise ValueError(f"quantization_config: {error}") from None


def _awq(values: dict[str, Any]) -> Quantization:
    fields = convert(values, _Awq)
    require_supported("bits", fields.bits, 4)
    require_supported("version", fields.version.lower(), "gemm")
    require_supported("format", fields.format.lower(), "gemm")
    require_supported("zero_point", fields.zero_point, True)
    if fields.backend == "llm-awq":  # It has a packing of its own, whatever the version says.
        raise ValueError("backend 'llm-awq' is not supported")
    return Quantization(
        layout="awq", bits=4, group_size=_group_size(fields.group_size), has_zero_points=True
    )


def _gptq(values: dict[str, Any]) -> Quantization:
    fields = convert(values, _Gptq)
    _refuse_if_set(values, "is_marlin_format", "adapter", "rotation")
    layout = (fields.checkpoint_format or fields.format or "gptq").lower()
    require_supported("checkpoint_format", layout, "gptq", "gptq_v2")
    require_supported("bits", fields.bits, 4, 8)
    require_supported("pack_dtype", fields.pack_dtype.removeprefix("torch."), "int32")
    for pattern in fields.dynamic or {}:
        if not pattern.startswith("-:"):  # Those only leave modules unquantized.
            raise ValueError(f"dynamic settings for {pattern!r} are not supported")
    group_size = _group_size(fields.group_size)
    return Quantization(
        layout="gptq_v2" if layout == "gptq_v2" else "gptq",
        bits=fields.bits,
        group_size=group_size,
        has_zero_points=True,
        has_act_order=fields.desc_act and group_size is not None,
    )


def _fp8(values: dict[str, Any]) -> Quantization:
    fields = convert(values, _Fp8)
    require_supported("fmt", fields.fmt, "e4m3")
    group_rows, group_size = fields.weight_block_size or (1, None)
    return Quantization(layout="fp8", bits=8, group_size=group_size, group_rows=group_rows)


def _mxfp4(values: dict[str, Any]) -> Quantization:
    return Quantization(layout="mxfp4", bits=4, group_size=32)


def _compressed_tensors(values: dict[str, Any]) -> Quantization:
    fields = convert(values, _CompressedTensors)
    _refuse_if_set(values, "transform_config")
    if fields.sparsity_config:
        require_supported("sparsity_config format", fields.sparsity_config.get("format"), "dense")
    schemes = {
        _weight_scheme(group.weights, group.format or fields.format)
        for group in (fields.config_groups or {}).values()
        if group.weights
    }
    if len(schemes) != 1:
        raise ValueError(f"config_groups must have one scheme for weights, not {len(schemes)}")
    return schemes.pop()


def _weight_scheme(weights: _WeightScheme, format: str | None) -> Quantization:
    unpacked = ("int-quantized", "float-quantized", "naive-quantized")
    require_supported("format", format, "pack-quantized", *unpacked)
    require_supported("type", weights.type, "int", "float")
    is_packed, is_float = format == "pack-quantized", weights.type == "float"
    require_supported(f"{format} num_bits", weights.num_bits, *((4, 8) if is_packed else (8,)))
    if is_float:
        require_supported("format of float weights", format, *unpacked)
        require_supported("symmetric of float weights", weights.symmetric, True)

    group_rows, group_size = 1, None
    strategy = weights.strategy or ("group" if weights.group_size else "tensor")
    require_supported("strategy", strategy, "tensor", "channel", "group", "block")
    if strategy == "group":
        group_size = _group_size(weights.group_size or 0)
    elif strategy == "block":
        if not (weights.block_structure and weights.symmetric):
            raise ValueError("strategy 'block' needs a block_structure and symmetric weights")
        group_rows, group_size = weights.block_structure
    integer_layout: Layout = "packed" if is_packed else "int8"
    return Quantization(
        layout="fp8" if is_float else integer_layout,
        bits=weights.num_bits,
        group_size=group_size,
        group_rows=group_rows,
        has_zero_points=not weights.symmetric,
        has_act_order=weights.actorder in (True, "group", "dynamic"),
    )


def _group_size(size: int) -> int | None:
    if size == _WHOLE_ROW:
        return None
    if not 0 < size < 2**31:
        raise ValueError(f"group_size must be positive or {_WHOLE_ROW}, not {size}")
    return size


def _refuse_if_set(values: dict[str, Any], *names: str) -> None:
    for name in names:
        if values.get(name):
            raise ValueError(f"{name} is not supported")
