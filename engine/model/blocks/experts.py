"""A mixture of experts: gated MLPs, of which a router picks a few for each token."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, NamedTuple

from msgspec import Meta, Struct, convert

from klpm.engine.model.blocks.mlp import GatedMlp
from klpm.engine.model.tensors import Axis, ExpertSet, Holder, Linear, Module, Size, Table
from klpm.kernels.routing import MOST_EXPERTS, Routing

if TYPE_CHECKING:
    from torch import Tensor

    from klpm.engine.model.workspace import Workspace
    from klpm.kernels.interface import Backend


class Names(NamedTuple):
    """How a family's safetensors files spell the block. The defaults are Qwen's.

    The experts are modules of their own, or else two stacks: of gates and ups, and of downs.
    """

    block: str = "mlp"
    projections: tuple[str, str, str] = ("gate_proj", "up_proj", "down_proj")
    routers: tuple[str, ...] = ("mlp.gate",)
    stacks: tuple[tuple[str, str], ...] = (("mlp.experts.gate_up_proj", "mlp.experts.down_proj"),)


QWEN_NAMES = Names()
MIXTRAL_NAMES = Names("block_sparse_moe", ("w1", "w3", "w2"), ("block_sparse_moe.gate", "mlp.gate"))
GRANITE_NAMES = Names(
    "block_sparse_moe",
    routers=("block_sparse_moe.router.layer", "block_sparse_moe.router"),
    stacks=(
        ("block_sparse_moe.input_linear.weight", "block_sparse_moe.output_linear.weight"),
        ("block_sparse_moe.experts.gate_up_proj", "block_sparse_moe.experts.down_proj"),
    ),
)


class _Keys(Struct):
    num_experts: Annotated[int, Meta(ge=0, le=MOST_EXPERTS)]
    num_experts_per_tok: Size
    moe_intermediate_size: Size | None = None
    norm_topk_prob: bool = True
    decoder_sparse_step: Size = 1
    mlp_only_layers: list[int] = []


@dataclass(frozen=True, kw_only=True)
class Mixture:
    count: int
    width: int
    routing: Routing
    names: Names = QWEN_NAMES

    @classmethod
    def read(
        cls, values: Mapping[str, object], layer: int, names: Names = QWEN_NAMES
    ) -> Mixture | GatedMlp:
        """Makes one layer's block from the values of config.json, which may keep it dense."""
        count = values.get("num_local_experts", values.get("num_experts"))
        keys = convert({**values, "num_experts": count}, _Keys)
        is_sparse = layer not in keys.mlp_only_layers and not (layer + 1) % keys.decoder_sparse_step
        if not (is_sparse and keys.num_experts):
            return GatedMlp.read(values, layer)
        if keys.num_experts_per_tok > keys.num_experts:
            raise ValueError(f"num_experts_per_tok is over the {keys.num_experts} experts")
        return cls(
            count=keys.num_experts,
            width=keys.moe_intermediate_size or GatedMlp.read(values, layer).width,
            routing=Routing(chosen=keys.num_experts_per_tok, renormalizes=keys.norm_topk_prob),
            names=names,
        )

    def tensors(self, hidden: Axis) -> Table:
        """Every rank holds a slice of each expert, so their loads are equal for any routing."""
        inner, gate_ups, downs = Axis(self.width, split="uneven"), [], []
        for index in range(self.count):
            gate, up, down = self._modules(index, hidden.size)
            gate_ups.append(Linear({gate: inner, up: inner}, inputs=hidden, gated=True))
            downs.append(Linear({down: hidden}, inputs=inner))
        name, *other_names = self.names.routers
        holders = [Holder(f"{other}.weight", (self.count, hidden.size)) for other in other_names]
        router = Module(name, "ffn_gate_inp", tuple(holders))
        return {
            "router": Linear({router: Axis(self.count)}, inputs=hidden, keeps_floats=True),
            "experts": ExpertSet(gate_ups, downs, self.routing.chosen),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        return {"scores": workspace.buffer("expert scores", self.count)}

    def forward(self, kernels: Backend, own: SimpleNamespace, x: Tensor, out: Tensor) -> None:
        """out = the sum of softmax(x @ W_router)[e] * mlp[e](x), over the best experts e."""
        scores = own.scores[: x.shape[0]]
        kernels.linear(x, own.router, scores)
        kernels.mix_experts(x, scores, self.routing, own.experts, out)

    def _modules(self, index: int, hidden: int) -> list[Module]:
        """One expert's gate, up and down projections, with every place in which files keep them."""
        names, count, width = self.names, self.count, self.width
        # In a stack of both, an expert's gate comes before its up projection.
        gate, up = (((count, 2 * width, hidden), (2 * index + half) * width) for half in range(2))
        alone, down = (
            ((count, width, hidden), index * width),
            ((count, hidden, width), index * hidden),
        )
        holders = (
            [Holder(both, *gate) for both, _ in names.stacks],
            [Holder(both, *up) for both, _ in names.stacks],
            [Holder(downs, *down) for _, downs in names.stacks],
        )
        gguf_holders = (
            [Holder("ffn_gate_exps.weight", *alone), Holder("ffn_gate_up_exps.weight", *gate)],
            [Holder("ffn_up_exps.weight", *alone), Holder("ffn_gate_up_exps.weight", *up)],
            [Holder("ffn_down_exps.weight", *down)],
        )
        return [
            Module(
                f"{names.block}.experts.{index}.{names.projections[part]}",
                f"ffn_{gguf_name}.{index}",
                tuple(holders[part]),
                tuple(gguf_holders[part]),
            )
            for part, gguf_name in enumerate(["gate", "up", "down"])
        ]


class _SharedKeys(Struct):
    shared_expert_intermediate_size: Size


@dataclass(frozen=True, kw_only=True)
class MixtureWithSharedExpert:
    """Every token also goes through one more MLP, whose weight comes from a gate of its own."""

    mixture: Mixture
    shared: GatedMlp

    @classmethod
    def read(cls, values: Mapping[str, object], layer: int) -> MixtureWithSharedExpert:
        width = convert(values, _SharedKeys).shared_expert_intermediate_size
        mixture = Mixture.read(values, layer)
        if not isinstance(mixture, Mixture):
            raise ValueError("num_experts must be at least 1")
        shared = GatedMlp(width=width, name="mlp.shared_expert", gguf_suffix="_shexp")
        return cls(mixture=mixture, shared=shared)

    def tensors(self, hidden: Axis) -> Table:
        gate = Module("mlp.shared_expert_gate", "ffn_gate_inp_shexp")
        return {
            **self.mixture.tensors(hidden),
            **self.shared.tensors(hidden),
            "to_shared_gate": Linear({gate: Axis(1)}, inputs=hidden, keeps_floats=True),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        return {
            **self.mixture.allocate(weights, workspace),
            **self.shared.allocate(weights, workspace),
            "shared_result": workspace.buffer("shared expert", weights.down.outputs),
            "shared_gate": workspace.buffer("shared expert's gate", 1),
        }

    def forward(self, kernels: Backend, own: SimpleNamespace, x: Tensor, out: Tensor) -> None:
        """out = mixture(x) + sigmoid(x @ W_gate) * shared(x)."""
        result, gate = own.shared_result[: x.shape[0]], own.shared_gate[: x.shape[0]]
        self.mixture.forward(kernels, own, x, out)
        self.shared.forward(kernels, own, x, result)
        kernels.linear(x, own.to_shared_gate, gate)
        kernels.sigmoid_gate(result, gate, out, adds=True)
