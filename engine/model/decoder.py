"""The forward pass of Llama and of every family like it, in terms of a backend's kernels."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from klpm.engine.model.batch import Batch
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.rope_tables import rope_tables
from klpm.kernels.interface import Backend, HeadNorms, KVCache, Matrix, Parts


@dataclass(frozen=True)
class Layer:
    attention_norm: Tensor
    qkv: Matrix
    """With a bias in Qwen2."""
    head_norms: HeadNorms | None
    """In Qwen3 and Gemma."""
    attention_out: Matrix
    mlp_norm: Tensor
    gate_up: Matrix
    down: Matrix
    attention_post_norm: Tensor | None = None
    mlp_post_norm: Tensor | None = None
    """Both in Gemma."""


@dataclass(frozen=True)
class Weights:
    """One rank's share. `first_token` is where its part of the vocabulary begins."""

    first_token: int
    embedding: Matrix
    layers: list[Layer]
    final_norm: Tensor
    head: Matrix
    quantized_bits: float | None = None
    """The bits of an average weight in the checkpoint, if the matrices run quantized."""


@dataclass(frozen=True, kw_only=True)
class _Activations:
    """Buffers that all layers and all steps reuse, with a row for each token."""

    residual: Tensor
    normed: Tensor
    qkv: Tensor
    queries: Tensor
    """Only for the output rows of the last layer. Otherwise the queries stay in `qkv`."""
    attended: Tensor
    mlp: Tensor
    update: Tensor
    """What attention or the MLP adds to the residual. The next norm does the adding."""

    def first(self, rows: int) -> "_Activations":
        return _Activations(**{name: buffer[:rows] for name, buffer in vars(self).items()})


class Decoder:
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
        self.max_tokens, self.max_positions = max_tokens, max_positions
        self._all_reduce = all_reduce
        device = backend.config.device

        def buffer(width: int) -> Tensor:
            return torch.zeros(max_tokens, width, dtype=backend.activation_dtype, device=device)

        layer = weights.layers[0]
        self._activations = _Activations(
            residual=buffer(config.hidden_size),
            normed=buffer(config.hidden_size),
            qkv=buffer(layer.qkv.outputs),
            queries=buffer(layer.attention_out.inputs),
            attended=buffer(layer.attention_out.inputs),
            mlp=buffer(layer.down.inputs),
            update=buffer(config.hidden_size),
        )
        self._parts = Parts.allocate(backend.tiling.max_entries(max_tokens), backend.config)
        self._rope_tables = rope_tables(config, max_positions, device)
        self._windows = [config.window_of(i, max_positions) for i in range(config.num_layers)]
        # The residual is kept divided by `residual_scale`, so that updates are added as they are.
        # Only norms read it, and they give the same result if their epsilon is scaled to match.
        self._embedding_scale = config.embedding_scale / config.residual_scale
        self._eps = config.rms_norm_eps / config.residual_scale**2

    def forward(self, batch: Batch, caches: list[KVCache]) -> Tensor:
        """Returns the final hidden states of the output rows, valid until the next call."""
        kernels, weights, eps = self.backend, self.weights, self._eps
        x = self._activations.first(len(batch.token_ids))
        queries = x.qkv[:, : x.queries.shape[1]]
        plan = batch.plan
        update = None  # Before the first layer, there is nothing to add to the residual.
        kernels.embed(
            weights.embedding,
            batch.token_ids,
            weights.first_token,
            x.residual,
            self._embedding_scale,
        )
        self._all_reduce(x.residual)

        layers = zip(weights.layers, caches, self._rope_tables, self._windows, strict=True)
        for layer, cache, cos_sin, window in layers:
            kernels.add_rms_norm(update, x.residual, layer.attention_norm, eps, x.normed)
            kernels.linear(x.normed, layer.qkv, x.qkv)
            kernels.rope_store(
                x.qkv, batch.positions, batch.slots, cos_sin, cache, layer.head_norms
            )
            if layer is weights.layers[-1] and batch.outputs is not None:
                # All KV is now stored, so rows that need no logits have nothing left to do.
                if len(batch.outputs.rows) == 0:
                    return x.normed[:0]
                x = self._keep_rows(x, queries, batch.outputs.rows)
                queries, plan = x.queries, batch.outputs.plan
            kernels.attention(queries, cache, plan, self._parts, x.attended, window)
            self._write_update(x, x.attended, layer.attention_out, layer.attention_post_norm)

            kernels.add_rms_norm(x.update, x.residual, layer.mlp_norm, eps, x.normed)
            kernels.linear(x.normed, layer.gate_up, x.mlp)
            self._write_update(x, x.mlp, layer.down, layer.mlp_post_norm)
            update = x.update

        kernels.add_rms_norm(update, x.residual, weights.final_norm, eps, x.normed)
        return x.normed

    def _write_update(
        self, x: _Activations, inputs: Tensor, matrix: Matrix, post_norm: Tensor | None
    ) -> None:
        """Projects back to the hidden size, sums over the ranks, and leaves that in `x.update`."""
        projected = x.update if post_norm is None else x.normed
        self.backend.linear(inputs, matrix, projected)
        self._all_reduce(projected)
        if post_norm is not None:
            self.backend.add_rms_norm(None, projected, post_norm, self._eps, x.update)

    def _keep_rows(self, x: _Activations, queries: Tensor, rows: Tensor) -> _Activations:
        """Activations for `rows` alone, with their residuals and queries moved to the front."""
        kept = x.first(len(rows))
        # Rows cannot be gathered in place: one could be overwritten before it is read. `update`
        # has just been added to the residual, so its buffer is free and has the right width. The
        # residuals go there, and their old buffer takes the updates from now on.
        kept = replace(kept, residual=kept.update, update=kept.residual)
        self.backend.take_rows(x.residual, rows, kept.residual)
        self.backend.take_rows(queries, rows, kept.queries)
        return kept

    def logits(self, hidden: Tensor, out: Tensor) -> None:
        self.backend.linear(hidden, self.weights.head, out)
