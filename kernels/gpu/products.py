"""Launches the products and look-ups of quantized matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.gpu.planes import Planes, concatenate, high_bits
from klpm.kernels.gpu.tiles import Gpu
from klpm.kernels.interface import KernelConfig, Matrix
from klpm.kernels.quant.blocks import BlockType
from klpm.kernels.reference import alternate_halves

MAX_FUSED_ROWS = 64
"""With more rows of activations, the weights are expanded for cuBLAS."""
_EXPANDED_VALUES = 2**24
_MAX_EXPANDED_ROWS = 2**14
_PLANES = ("codes", "high_codes", "scales", "multiples", "minimums", "minimum_multiples")


class _Tile(NamedTuple):
    rows: int
    outputs: int
    warps: int


FUSED_TILE = _Tile(rows=32, outputs=32, warps=4)
_NARROW_FLOAT8_TILE = _Tile(rows=16, outputs=32, warps=4)
_WIDE_FLOAT8_TILE = _Tile(rows=128, outputs=64, warps=8)


class Segment(NamedTuple):
    """The outputs of a matrix that one launch computes."""

    planes: Planes
    columns: slice
    """Where they go in the product."""
    bias: Tensor | None


@dataclass(frozen=True, kw_only=True)
class SegmentedMatrix(Matrix):
    """Its `data` is the codes of the first segment."""

    segments: Sequence[Segment]


class QuantizedProducts:
    def __init__(self, config: KernelConfig, gpu: Gpu, launch: Callable[..., None]) -> None:
        self._config = config
        self._launch = launch
        # AMD's float8 is another format than the checkpoints'.
        self.has_float8 = isinstance(gpu.arch, int) and gpu.arch >= 89
        # Without tensor cores, a product holds whole rows of both tiles in registers.
        is_on_tensor_cores = gpu.uses_tensor_cores and config.dtype != torch.float32
        self.fused_depth = 128 if is_on_tensor_cores else 32
        self._compiled: WeakValueDictionary[int, SegmentedMatrix] = WeakValueDictionary()
        self.types: list[BlockType] = []
        """The block types of every matrix joined so far."""

    def join(
        self, parts: Sequence[Planes], outputs: int, bias: Tensor | None, gated: bool
    ) -> SegmentedMatrix:
        """Makes a matrix in which neighbouring parts of one type become one segment."""
        sizes = [part.outputs for part in parts]
        have_same_inputs = all(part.inputs == parts[0].inputs for part in parts)
        if not have_same_inputs or sum(sizes) > outputs or (gated and sizes != [outputs // 2] * 2):
            raise ValueError("the parts of a quantized matrix do not fit together")
        if bias is not None:
            bias = alternate_halves(bias) if gated else bias
            bias = bias.to(self._config.device, self._config.dtype)
        runs = groupby(parts, key=lambda part: (part.type, part.lead))
        joined = [concatenate(list(run), alternate=gated) for _, run in runs]
        segments, start = [], 0
        for index, planes in enumerate(joined):
            columns = slice(start, start + planes.outputs)
            if gated:
                columns = slice(index, None, len(joined))
            start += planes.outputs
            segments.append(Segment(planes, columns, None if bias is None else bias[columns]))
            if planes.type not in self.types:
                self.types.append(planes.type)
        codes = joined[0].tensors["codes"]
        return SegmentedMatrix(codes, outputs, parts[0].inputs, bias, gated, segments=segments)

    def embed(self, table: SegmentedMatrix, ids: Tensor, first_id: int, out: Tensor) -> None:
        (segment,) = table.segments
        self._expand(segment.planes, ids, first_id, out)

    def multiply(self, x: Tensor, weight: SegmentedMatrix, out: Tensor) -> None:
        """Multiplies without gating, so `out` always has a column for each output."""
        if x.stride(1) != 1 or x.shape[1] != weight.inputs or out.shape != (len(x), weight.outputs):
            raise ValueError("the activations do not fit a quantized matrix")
        if id(weight) not in self._compiled:
            self._compile(x, weight, out)
            self._compiled[id(weight)] = weight
        is_few = len(x) <= MAX_FUSED_ROWS
        for segment in weight.segments:
            own = out[:, segment.columns]
            if self._uses_float8(segment):
                tile = _NARROW_FLOAT8_TILE if is_few else _WIDE_FLOAT8_TILE
                self._multiply_in_float8(x, segment, own, tile)
            elif is_few:
                self._multiply_fused(x, segment, own)
            else:
                self._multiply_expanded(x, segment, own)

    def _uses_float8(self, segment: Segment) -> bool:
        return self.has_float8 and segment.planes.type.format.kind == "float8"

    def _compile(self, x: Tensor, weight: SegmentedMatrix, out: Tensor) -> None:
        """Launches both ways to multiply with empty grids, which only compiles them."""
        x, out = x[:0], out[:0]
        for segment in weight.segments:
            if self._uses_float8(segment):
                self._multiply_in_float8(x, segment, out, _NARROW_FLOAT8_TILE)
                self._multiply_in_float8(x, segment, out, _WIDE_FLOAT8_TILE)
            else:
                self._multiply_fused(x, segment, out)
                nothing = self._expanded[:0].view(0, weight.inputs)
                self._expand(segment.planes, self._counting[:0], 0, nothing)

    @cached_property
    def _expanded(self) -> Tensor:
        """The one buffer for all matrices. It never moves, since graphs hold its address."""
        return torch.empty(_EXPANDED_VALUES, dtype=self._config.dtype, device=self._config.device)

    @cached_property
    def _counting(self) -> Tensor:
        return torch.arange(_MAX_EXPANDED_ROWS, dtype=torch.int32, device=self._config.device)

    def _multiply_fused(self, x: Tensor, segment: Segment, out: Tensor) -> None:
        tile = FUSED_TILE
        self._launch(
            "quantized_matmul", _grid(len(x), segment, tile), x=x, x_stride=x.stride(0),
            **_product_arguments(segment, out, tile), **weight_arguments(segment.planes),
            DEPTH=self.fused_depth, num_stages=2,
        )  # fmt: skip

    def _multiply_expanded(self, x: Tensor, segment: Segment, out: Tensor) -> None:
        planes = segment.planes
        # A power of two, so that each slice of `out` is as well aligned as the whole.
        most = min(_MAX_EXPANDED_ROWS, _EXPANDED_VALUES // planes.inputs)
        step = 1 << (most.bit_length() - 1)
        for first in range(0, planes.outputs, step):
            count = min(step, planes.outputs - first)
            weights = self._expanded[: count * planes.inputs].view(count, planes.inputs)
            self._expand(planes, self._counting[:count], -first, weights)
            own = slice(first, first + count)
            if segment.bias is None:
                torch.mm(x, weights.T, out=out[:, own])
            else:
                torch.addmm(segment.bias[own], x, weights.T, out=out[:, own])

    def _expand(self, planes: Planes, ids: Tensor, first_id: int, out: Tensor) -> None:
        if not (ids.is_contiguous() and out.is_contiguous()):
            raise ValueError("a Triton kernel needs ids and out to be contiguous")
        rows, depth = 16, 256
        self._launch(
            "expand_rows", (ceil_div(len(ids), rows), ceil_div(planes.width, depth)),
            ids=ids, out=out, first_id=first_id, rows=len(ids), outputs=planes.outputs,
            **weight_arguments(planes), ROWS=rows, DEPTH=depth, num_warps=4,
        )  # fmt: skip

    def _multiply_in_float8(self, x: Tensor, segment: Segment, out: Tensor, tile: _Tile) -> None:
        planes, rows = segment.planes, len(x)
        width, depth, runs = planes.width, min(128, planes.type.length), 8
        x_codes = x.new_empty(rows, width, dtype=torch.float8_e4m3fn)
        x_scales = x.new_empty(rows, width // depth, dtype=torch.float32)
        self._launch(
            "round_to_float8", (rows, ceil_div(width, runs * depth)),
            x=x, x_codes=x_codes, x_scales=x_scales, x_stride=x.stride(0),
            inputs=planes.inputs, lead=planes.lead, width=width,
            DEPTH=depth, RUNS=runs, num_warps=4,
        )  # fmt: skip
        self._launch(
            "float8_matmul", _grid(rows, segment, tile), x_codes=x_codes, x_scales=x_scales,
            **_product_arguments(segment, out, tile), width=width,
            codes=planes.tensors["codes"].view(x_codes.dtype), scales=planes.tensors["scales"],
            BLOCK=planes.type.length, DEPTH=depth, num_stages=3,
        )  # fmt: skip


def _grid(rows: int, segment: Segment, tile: _Tile) -> tuple[int, int]:
    """Puts programs that read the same weights side by side, so all but one hit the cache."""
    return ceil_div(rows, tile.rows), ceil_div(segment.planes.outputs, tile.outputs)


def _product_arguments(segment: Segment, out: Tensor, tile: _Tile) -> dict[str, Any]:
    return {
        "out": out,
        "bias": segment.bias,
        "rows": len(out),
        "outputs": segment.planes.outputs,
        "out_stride": out.stride(0),
        "out_step": out.stride(1),
        "ROWS": tile.rows,
        "OUTPUTS": tile.outputs,
        "num_warps": tile.warps,
    }


def weight_arguments(planes: Planes) -> dict[str, Any]:
    format, multiples = planes.type.format, planes.tensors.get("multiples")
    return {
        **{name: planes.tensors.get(name) for name in _PLANES},
        "inputs": planes.inputs,
        "lead": planes.lead,
        "width": planes.width,
        "KIND": format.kind,
        "HIGH_BITS": high_bits(format),
        "ZERO": format.zero,
        "BLOCK": planes.type.length,
        "RUN": 0 if multiples is None else planes.width // multiples.shape[1],
        "needs_registers": True,
    }


def float_weight_arguments(weights: Tensor) -> dict[str, Any]:
    """Describes a float matrix in the same terms, as codes that need no other plane."""
    return {
        **dict.fromkeys([*_PLANES, "HIGH_BITS", "ZERO", "BLOCK", "RUN"]),
        "codes": weights,
        "inputs": weights.shape[1],
        "lead": 0,
        "width": weights.shape[1],
        "KIND": "float",
    }
