"""The gated MLP: SwiGLU, or GeGLU in a family whose activation is GELU."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING

from msgspec import Struct, convert

from klpm.engine.model.tensors import Axis, Linear, Module, Size, Table

if TYPE_CHECKING:
    from torch import Tensor

    from klpm.engine.model.workspace import Workspace
    from klpm.kernels.interface import Backend


class _Keys(Struct):
    intermediate_size: Size


@dataclass(frozen=True, kw_only=True)
class GatedMlp:
    width: int
    is_fused: bool = False
    """The files hold gate and up in one tensor."""
    name: str = "mlp"
    gguf_suffix: str = ""

    @classmethod
    def read(cls, values: Mapping[str, object], layer: int, is_fused: bool = False) -> GatedMlp:
        """Makes one layer's block from the values of config.json."""
        return cls(width=convert(values, _Keys).intermediate_size, is_fused=is_fused)

    def tensors(self, hidden: Axis) -> Table:
        inner = Axis(self.width, split="uneven")
        gate, up, down = (
            Module(f"{self.name}.{part}_proj", f"ffn_{part}{self.gguf_suffix}")
            for part in ("gate", "up", "down")
        )
        fused = Module("mlp.gate_up_proj", "ffn_up") if self.is_fused else None
        return {
            "gate_up": Linear({gate: inner, up: inner}, inputs=hidden, gated=True, fused=fused),
            "down": Linear({down: hidden}, inputs=inner),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        return {"inner": workspace.buffer("mlp", weights.down.inputs)}

    def forward(self, kernels: Backend, own: SimpleNamespace, x: Tensor, out: Tensor) -> None:
        """out = (activation(x @ W_gate) * (x @ W_up)) @ W_down."""
        inner = own.inner[: x.shape[0]]
        kernels.linear(x, own.gate_up, inner)
        kernels.linear(inner, own.down, out)
