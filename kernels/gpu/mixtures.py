"""Stacks the weights of experts, and launches the kernels of `experts.py`, which defines a pair."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div, next_power_of_two
from klpm.kernels.gpu.products import (
    FUSED_TILE,
    SegmentedMatrix,
    float_weight_arguments,
    weight_arguments,
)
from klpm.kernels.interface import Expert, Experts, Matrix
from klpm.kernels.routing import Routing


class _Segment(NamedTuple):
    """The outputs of a projection that one launch computes."""

    arguments: dict[str, Any]
    """The planes, and the numbers that describe them, by the names of the kernel's arguments."""
    columns: slice
    """Where the outputs go in the product."""

    @property
    def planes(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.arguments.items() if isinstance(value, Tensor)}


class Projection:
    """One matrix of every expert. Each plane has a first axis for the experts."""

    def __init__(self, like: Matrix, count: int) -> None:
        self.outputs, self.inputs = like.outputs, like.inputs
        self._layout = _layout(like)
        self.segments = []
        for segment in _segments(like):
            stacked = {
                name: plane.new_empty(count, *plane.shape) for name, plane in segment.planes.items()
            }
            self.segments.append(_Segment(segment.arguments | stacked, segment.columns))

    def store(self, index: int, matrix: Matrix) -> None:
        if _layout(matrix) != self._layout:
            raise ValueError("experts must have one shape and type")
        for stacked, segment in zip(self.segments, _segments(matrix), strict=True):
            for name, plane in segment.planes.items():
                stacked.arguments[name][index] = plane


@dataclass(frozen=True, kw_only=True)
class StackedExperts(Experts):
    gate_up: Projection
    down: Projection


def stack(experts: Iterable[Expert], count: int) -> StackedExperts:
    """Allocates room for all experts when the first arrives, and copies each one in."""
    projections: Sequence[Projection] = ()
    for index, expert in zip(range(count), experts, strict=True):
        if not projections:
            projections = [Projection(matrix, count) for matrix in expert]
        for projection, matrix in zip(projections, expert, strict=True):
            projection.store(index, matrix)
    gate_up, down = projections
    if (gate_up.outputs, gate_up.inputs) != (2 * down.inputs, down.outputs):
        raise ValueError("the projections of an expert do not fit together")
    return StackedExperts(
        count=count, hidden=down.outputs, width=down.inputs, gate_up=gate_up, down=down
    )


def _segments(matrix: Matrix) -> list[_Segment]:
    if isinstance(matrix, SegmentedMatrix):
        return [
            _Segment(weight_arguments(each.planes) | {"bias": each.bias}, each.columns)
            for each in matrix.segments
        ]
    return [_Segment(float_weight_arguments(matrix.data) | {"bias": matrix.bias}, slice(None))]


def _layout(matrix: Matrix) -> list[dict[str, Any]]:
    """Everything that the kernel is told of a matrix, but for its values."""
    return [
        segment.arguments
        | {name: (plane.shape, plane.dtype) for name, plane in segment.planes.items()}
        for segment in _segments(matrix)
    ]


class Pairs(NamedTuple):
    """The outcome of routing. It stays on the device."""

    weights: Tensor
    """[rows, chosen], in float32."""
    lists: Tensor
    """[experts, rows]: the pairs of each expert. No row picks an expert twice, so they fit."""
    counts: Tensor
    """[experts]: how much of each list is filled."""


class Mixtures:
    def __init__(self, launch: Callable[..., None], depth: int) -> None:
        """A product takes `depth` inputs at a time."""
        self._launch = launch
        self._depth = depth

    def route(self, scores: Tensor, routing: Routing, gains: Tensor | None) -> Pairs:
        """Picks each row's experts, and groups the pairs by expert."""
        rows, experts = scores.shape
        if scores.stride(1) != 1 or not 1 <= routing.chosen <= experts:
            raise ValueError("the scores must have dense rows, and a column for each choice")
        pair_experts = scores.new_empty(rows, routing.chosen, dtype=torch.int32)
        pairs = Pairs(
            weights=scores.new_empty(rows, routing.chosen, dtype=torch.float32),
            lists=pair_experts.new_empty(experts, rows),
            counts=pair_experts.new_empty(experts),
        )
        self._launch(
            "choose_experts", (rows,), scores=scores, stride=scores.stride(0), gains=gains,
            pair_experts=pair_experts, pair_weights=pairs.weights,
            EXPERTS=experts, COLUMNS=next_power_of_two(experts),
            CHOSEN=routing.chosen, RENORMALIZES=routing.renormalizes, num_warps=1,
        )  # fmt: skip
        self._launch(
            "group_pairs", (experts,), pair_experts=pair_experts, pairs=pair_experts.numel(),
            lists=pairs.lists, list_length=rows, counts=pairs.counts, CHUNK=1024, num_warps=4,
        )  # fmt: skip
        return pairs

    def multiply(
        self, x: Tensor, projection: Projection, pairs: Pairs, pairs_per_row: int
    ) -> Tensor:
        """Returns a row for each pair: its row of `x` times its expert's matrix, without gating."""
        total, (experts, list_length) = pairs.weights.numel(), pairs.lists.shape
        if x.stride(1) != 1 or (len(x) * pairs_per_row, x.shape[1]) != (total, projection.inputs):
            raise ValueError("the activations do not fit the experts")
        out, tile = x.new_empty(total, projection.outputs), FUSED_TILE
        # Enough for any routing: only an expert's last tile is partly filled, and none is empty.
        most_tiles = min(total, (total + experts * (tile.rows - 1)) // tile.rows)
        for segment in projection.segments:
            own, outputs = out[:, segment.columns], segment.arguments["codes"].shape[1]
            # Rows that are not aligned are loaded value by value, which takes many more registers.
            depth = 32 if segment.arguments["width"] % 16 else self._depth
            self._launch(
                "expert_matmul", (most_tiles, ceil_div(outputs, tile.outputs)),
                x=x, x_stride=x.stride(0), pairs=total, pairs_per_row=pairs_per_row,
                out=own, outputs=outputs, out_stride=own.stride(0), out_step=own.stride(1),
                lists=pairs.lists, list_length=list_length, counts=pairs.counts,
                **segment.arguments, EXPERTS=experts, COLUMNS=next_power_of_two(experts),
                ROWS=tile.rows, OUTPUTS=tile.outputs, DEPTH=depth,
                num_warps=tile.warps, num_stages=2,
            )  # fmt: skip
        return out

    def add(self, results: Tensor, pairs: Pairs, out: Tensor) -> None:
        """Writes the weighted sum of the results of each row's pairs."""
        (rows, chosen), width, columns = pairs.weights.shape, results.shape[1], 1024
        if out.shape != (rows, width) or not out.is_contiguous():
            raise ValueError("out must be contiguous, and have the shape of the activations")
        self._launch(
            "add_pairs", (rows, ceil_div(width, columns)),
            results=results, pair_weights=pairs.weights, out=out,
            WIDTH=width, COLUMNS=columns, CHOSEN=chosen, num_warps=4,
        )  # fmt: skip
