"""A mixture of experts: gated MLPs, of which a router picks a few for each token."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, NamedTuple

from msgspec import Meta, Struct, convert

from klpm.engine.model.blocks.mlp import GatedMlp
from klpm.engine.model.layer import Standalone
from klpm.engine.model.tensors import (
    Axis,
    ExpertSet,
    Floats,
    Holder,
    Linear,
    Module,
    Norm,
    Size,
    Stored,
    Table,
)
from klpm.kernels.routing import MOST_EXPERTS, Routing

if TYPE_CHECKING:
    from torch import Tensor

    from klpm.engine.model.workspace import Workspace
    from klpm.kernels.interface import Backend


class Names(NamedTuple):
    """How a family's safetensors files spell the block. The defaults are Qwen's.

    The experts are modules of their own, or else two stacks: of gates and ups, and of downs.
    """

    experts: str = "mlp.experts"
    projections: tuple[str, str, str] = ("gate_proj", "up_proj", "down_proj")
    routers: tuple[str, ...] = ("mlp.gate",)
    stacks: tuple[tuple[str, str], ...] = (("mlp.experts.gate_up_proj", "mlp.experts.down_proj"),)
    is_transposed: bool = False
    """If so, the stacks hold transposed matrices, in which gates and ups alternate."""


QWEN_NAMES = Names()
MIXTRAL_NAMES = Names(
    "block_sparse_moe.experts", ("w1", "w3", "w2"), ("block_sparse_moe.gate", "mlp.gate")
)
GRANITE_NAMES = Names(
    "block_sparse_moe.experts",
    routers=("block_sparse_moe.router.layer", "block_sparse_moe.router"),
    stacks=(
        ("block_sparse_moe.input_linear.weight", "block_sparse_moe.output_linear.weight"),
        ("block_sparse_moe.experts.gate_up_proj", "block_sparse_moe.experts.down_proj"),
    ),
)

GPT_OSS_NAMES = Names(routers=("mlp.router",), is_transposed=True)
_GEMMA_NAMES = Names(
    "experts", routers=("router.proj",), stacks=(("experts.gate_up_proj", "experts.down_proj"),)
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
    has_biases: bool = False
    """For the router and for every projection."""

    @classmethod
    def read(
        cls,
        values: Mapping[str, object],
        layer: int,
        names: Names = QWEN_NAMES,
        has_biases: bool = False,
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
            has_biases=has_biases,
        )

    def tensors(self, hidden: Axis) -> Table:
        """Every rank holds a slice of each expert, so their loads are equal for any routing."""
        inner, gate_ups, downs = Axis(self.width, split="uneven"), [], []
        for index in range(self.count):
            gate, up, down = self._modules(index, hidden.size)
            gate_ups.append(Linear({gate: inner, up: inner}, hidden, self.has_biases, gated=True))
            downs.append(Linear({down: hidden}, inner, self.has_biases))
        name, *other_names = self.names.routers
        holders = [Holder(f"{other}.weight", (self.count, hidden.size)) for other in other_names]
        router = Module(name, "ffn_gate_inp", tuple(holders))
        return {
            "router": Linear(
                {router: Axis(self.count)}, hidden, self.has_biases, keeps_floats=True
            ),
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
        names, count, width, modules = self.names, self.count, self.width, []
        for part, gguf_name in enumerate(["gate", "up", "down"]):
            is_down = gguf_name == "down"
            rows, columns = (hidden, width) if is_down else (width, hidden)
            alone = Holder(f"ffn_{gguf_name}_exps.weight", (count, rows, columns), index * rows)
            # In a stack of both, an expert's gate comes before its up projection.
            both = Holder(
                "ffn_gate_up_exps.weight", (count, 2 * rows, columns), (2 * index + part) * rows
            )
            place = alone if is_down else both
            if names.is_transposed and not is_down:
                place = both._replace(first_row=2 * index * rows + part, row_step=2)
            holders = [place._replace(name=stack[is_down]) for stack in names.stacks]
            module = Module(
                name=f"{names.experts}.{index}.{names.projections[part]}",
                gguf_name=f"ffn_{gguf_name}.{index}",
                holders=tuple(each._replace(is_transposed=names.is_transposed) for each in holders),
                gguf_holders=(alone,) if is_down else (alone, both),
                bias_holders=tuple(_of_biases(each, f"{each.name}_bias") for each in holders),
                gguf_bias_holders=(_of_biases(alone, f"ffn_{gguf_name}_exps.bias"),),
            )
            modules.append(module)
        return modules


def _of_biases(holder: Holder, name: str) -> Holder:
    return holder._replace(name=name, shape=holder.shape[:-1])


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


class _ChosenKeys(Struct):
    top_k_experts: Size


class _GemmaKeys(Struct):
    num_hidden_layers: Size
    num_kv_shared_layers: int = 0
    use_double_wide_mlp: bool = False
    enable_moe_block: bool = False


@dataclass(frozen=True, kw_only=True)
class MixtureBesideMlp(Standalone):
    """Gemma 4's: the MLP, the router and the experts have their own norms, as have both results."""

    mixture: Mixture
    mlp: GatedMlp

    @classmethod
    def read(cls, values: Mapping[str, object], layer: int) -> MixtureBesideMlp | GatedMlp:
        keys, mlp = convert(values, _GemmaKeys), GatedMlp.read(values, layer)
        if keys.use_double_wide_mlp and layer >= keys.num_hidden_layers - keys.num_kv_shared_layers:
            mlp = GatedMlp(width=2 * mlp.width)
        if not keys.enable_moe_block:
            return mlp
        chosen = {"num_experts_per_tok": convert(values, _ChosenKeys).top_k_experts}
        mixture = Mixture.read({**values, **chosen}, layer, _GEMMA_NAMES)
        if not isinstance(mixture, Mixture):
            raise ValueError("num_experts must be at least 1")
        return cls(mixture=mixture, mlp=mlp)

    def tensors(self, hidden: Axis) -> Table:
        def norm(name: str, gguf_name: str) -> Norm:
            return Norm(Module(name, gguf_name), hidden)

        gains = Stored(
            "router.per_expert_scale", "ffn_down_exps.scale", (Axis(self.mixture.count),)
        )
        return {
            **self.mixture.tensors(hidden),
            **self.mlp.tensors(hidden),
            "before_mlp": norm("pre_feedforward_layernorm", "ffn_norm"),
            "after_mlp": norm("post_feedforward_layernorm_1", "post_ffw_norm_1"),
            "before_router": Norm(
                Module("router", "ffn_gate_inp"), hidden, hidden.size**-0.5, "scale"
            ),
            "before_experts": norm("pre_feedforward_layernorm_2", "pre_ffw_norm_2"),
            "after_experts": norm("post_feedforward_layernorm_2", "post_ffw_norm_2"),
            "gains": Floats(gains),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        return {
            **self.mixture.allocate(weights, workspace),
            **self.mlp.allocate(weights, workspace),
            "normed": workspace.buffer("a branch's input", weights.down.outputs),
            "result": workspace.buffer("a branch's result", weights.down.outputs),
            "eps": workspace.eps,
            "all_reduce": workspace.all_reduce,
        }

    def forward(self, kernels: Backend, own: SimpleNamespace, x: Tensor, out: Tensor) -> None:
        """out = norm(mlp(norm(x))) + norm(mixture(norm(x))), routed by a third norm of x."""
        rows, norm = x.shape[0], kernels.add_rms_norm
        normed, result, scores = own.normed[:rows], own.result[:rows], own.scores[:rows]
        norm(None, x, own.before_mlp, own.eps, normed)
        self.mlp.forward(kernels, own, normed, result)
        own.all_reduce(result)
        norm(None, result, own.after_mlp, own.eps, out)

        norm(None, x, own.before_router, own.eps, normed)
        kernels.linear(normed, own.router, scores)
        norm(None, x, own.before_experts, own.eps, normed)
        kernels.mix_experts(normed, scores, self.mixture.routing, own.experts, result, own.gains)
        own.all_reduce(result)
        norm(None, result, own.after_experts, own.eps, normed)
        kernels.add(normed, out)
