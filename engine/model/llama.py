"""The forward pass of Llama, Mistral and Qwen, in terms of a backend's kernels."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from klpm.engine.model.config import ModelConfig
from klpm.kernels.interface import Backend, HeadNorms, KVCache, Matrix, Parts
from klpm.kernels.plan import AttentionPlan


@dataclass(frozen=True)
class Layer:
    attention_norm: Tensor
    qkv: Matrix
    """With a bias in Qwen2."""
    head_norms: HeadNorms | None
    """In Qwen3."""
    attention_out: Matrix
    mlp_norm: Tensor
    gate_up: Matrix
    down: Matrix


@dataclass(frozen=True)
class Weights:
    """One rank's share. `first_token` is where its part of the vocabulary begins."""

    first_token: int
    embedding: Matrix
    layers: list[Layer]
    final_norm: Tensor
    head: Matrix


class Batch(NamedTuple):
    token_ids: Tensor
    positions: Tensor
    slots: Tensor
    plan: AttentionPlan[Tensor]
    outputs: tuple[Tensor, AttentionPlan[Tensor]] | None = None
    """The rows that need logits, and the attention plan for those alone. None means every row."""


@dataclass(frozen=True)
class _Activations:
    residual: Tensor
    normed: Tensor
    qkv: Tensor
    queries: Tensor
    attended: Tensor
    mlp: Tensor
    update: Tensor

    def first(self, rows: int) -> "_Activations":
        return _Activations(*(getattr(self, field.name)[:rows] for field in fields(self)))


class Llama:
    def __init__(
        self,
        config: ModelConfig,
        weights: Weights,
        backend: Backend,
        all_reduce: Callable[[Tensor], None],
        max_tokens: int,
        max_positions: int,
    ) -> None:
        self.config, self.weights, self.backend = config, weights, backend
        self.max_positions, self._all_reduce = max_positions, all_reduce
        device, layer, hidden = backend.config.device, weights.layers[0], config.hidden_size
        heads = layer.attention_out.inputs
        widths = hidden, hidden, layer.qkv.outputs, heads, heads, layer.down.inputs, hidden
        self._activations = _Activations(
            *(
                torch.zeros(max_tokens, width, dtype=backend.activation_dtype, device=device)
                for width in widths
            )
        )
        self._parts = Parts.allocate(backend.tiling.max_entries(max_tokens), backend.config)
        angles = torch.arange(max_positions)[:, None] * torch.tensor(
            config.rope_inverse_frequencies
        )
        self._cos_sin = torch.cat([angles.cos(), angles.sin()], 1).to(device)

    def forward(self, batch: Batch, caches: list[KVCache]) -> Tensor:
        """Returns the final hidden states of the output rows, valid until the next call."""
        kernels, weights, eps = self.backend, self.weights, self.config.rms_norm_eps
        x = self._activations.first(len(batch.token_ids))
        queries, plan, update = x.qkv[:, : x.attended.shape[1]], batch.plan, None
        kernels.embed(weights.embedding, batch.token_ids, weights.first_token, x.residual)
        self._all_reduce(x.residual)

        for layer, cache in zip(weights.layers, caches, strict=True):
            kernels.add_rms_norm(update, x.residual, layer.attention_norm, eps, x.normed)
            kernels.linear(x.normed, layer.qkv, x.qkv)
            kernels.rope_store(
                x.qkv, batch.positions, batch.slots, self._cos_sin, cache, layer.head_norms
            )
            if layer is weights.layers[-1] and batch.outputs is not None:
                # All KV is now stored, and nobody reads the rest of the other rows.
                rows, plan = batch.outputs
                if not len(rows):
                    return x.normed[:0]
                everyone, x = x, x.first(len(rows))
                x = replace(x, residual=x.update, update=x.residual)
                kernels.take_rows(everyone.residual, rows, x.residual)
                kernels.take_rows(queries, rows, x.queries)
                queries = x.queries
            kernels.attention(queries, cache, plan, self._parts, x.attended)
            kernels.linear(x.attended, layer.attention_out, x.update)
            self._all_reduce(x.update)

            kernels.add_rms_norm(x.update, x.residual, layer.mlp_norm, eps, x.normed)
            kernels.linear(x.normed, layer.gate_up, x.mlp)
            kernels.linear(x.mlp, layer.down, x.update)
            self._all_reduce(x.update)
            update = x.update

        kernels.add_rms_norm(update, x.residual, weights.final_norm, eps, x.normed)
        return x.normed

    def logits(self, hidden: Tensor, out: Tensor) -> None:
        self.backend.linear(hidden, self.weights.head, out)
