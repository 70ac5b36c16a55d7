"""Per-layer embeddings: a token brings a short vector for every layer, which that layer gates."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING

from klpm.engine.model.tensors import Axis, Linear, Module, Norm, Stored, Table, TokenTable

if TYPE_CHECKING:
    from torch import Tensor

    from klpm.engine.model.workspace import Workspace
    from klpm.kernels.interface import Backend

_HALF_ROOT = 0.5**0.5


@dataclass(frozen=True, kw_only=True)
class LayerInputs:
    """Makes the vectors of all layers, side by side, before the first layer runs."""

    vocab_size: int
    layers: int
    width: int

    def tensors(self, hidden: Axis) -> Table:
        all_layers, tokens = Axis(self.layers, self.width), (Axis(self.vocab_size),)
        table = Module("model.embed_tokens_per_layer", "per_layer_token_embd")
        projection = Module("model.per_layer_model_projection", "per_layer_model_proj")
        norm = Module("model.per_layer_projection_norm", "per_layer_proj_norm")
        return {
            "table": TokenTable(Stored.of(table, "weight", tokens, all_layers)),
            "projection": Linear({projection: all_layers}, inputs=hidden),
            "norm": Norm(norm, Axis(self.width), scale=_HALF_ROOT),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        return {
            "inputs": workspace.buffer("layer inputs", self.layers * self.width),
            "spare": workspace.buffer("spare layer inputs", self.layers * self.width),
            # Stands for dividing the projection by the root of the hidden size.
            "eps": workspace.eps * weights.projection.inputs,
            "all_reduce": workspace.all_reduce,
        }

    def forward(
        self, kernels: Backend, own: SimpleNamespace, h: Tensor, ids: Tensor, first_id: int
    ) -> Tensor:
        """(norm(h @ W / sqrt(hidden size)) + sqrt(width) * table[token]) / sqrt(2)."""
        inputs, spare = own.inputs[: len(ids)], own.spare[: len(ids)]
        kernels.linear(h, own.projection, spare)
        projected, normed = spare.view(-1, self.width), inputs.view(-1, self.width)
        kernels.add_rms_norm(None, projected, own.norm, own.eps, normed)
        kernels.embed(own.table, ids, first_id, spare, self.width**0.5 * _HALF_ROOT)
        own.all_reduce(spare)
        kernels.add(spare, inputs)
        return inputs


@dataclass(frozen=True, kw_only=True)
class LayerEmbedding:
    """One layer's use of its vector. It is small, so every rank computes all of it."""

    index: int
    width: int

    def tensors(self, hidden: Axis) -> Table:
        inner = Axis(self.width)
        return {
            "to_gates": Linear({Module("per_layer_input_gate", "inp_gate"): inner}, hidden),
            "to_hidden": Linear({Module("per_layer_projection", "proj"): hidden}, inner),
            "norm": Norm(Module("post_per_layer_input_norm", "post_norm"), hidden),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        return {
            "gates": workspace.buffer("layer embedding's gates", self.width),
            "projected": workspace.buffer("layer embedding", weights.to_hidden.outputs),
            "eps": workspace.eps,
        }

    def forward(
        self, kernels: Backend, own: SimpleNamespace, h: Tensor, inputs: Tensor, out: Tensor
    ) -> None:
        """out = norm((activation(h @ W_gates) * inputs) @ W_o)."""
        gates, projected = own.gates[: h.shape[0]], own.projected[: h.shape[0]]
        kernels.linear(h, own.to_gates, gates)
        kernels.multiply_activated(gates, inputs[:, self.index * self.width :][:, : self.width])
        kernels.linear(gates, own.to_hidden, projected)
        kernels.add_rms_norm(None, projected, own.norm, own.eps, out)
