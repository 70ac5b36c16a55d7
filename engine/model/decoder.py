"""The forward pass of every family, in terms of a backend's kernels.

    h = embedding_scale * embedding[token]
    for each layer:
        h += residual_scale * mixer(norm(h))
        h += residual_scale * feed_forward(norm(h))
        h += layer_embedding(h, token)      if the layer has one
        h *= layer_scale                    if it has one
    logits = soft_cap(logit_scale * head(norm(h)))

For speed, no constant gets a pass of its own. These are all the places where one is folded in:

- `residual_scale`: the residual holds h / residual_scale, so results are added as they are. Only
  norms read it, and they give the same result when their epsilon is divided by the square.
- `logit_scale` is in the weights of the last norm, and any 1 + weight in those of its norm.
- The kernels divide attention's scores by sqrt(head size). Any other scale, and the scale of a
  stretched context, are in the table of cosines and sines (`Workspace.rope_table`).
- The kernels pair each value of a head with the one half a head further on. Where only a part of a
  head rotates, the loader moves the rows of queries and keys to make those the right pairs.
- An addition to the residual is made by the norm or the scale that follows it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

from torch import Tensor

from klpm.engine.model.batch import Batch
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.layer import Block, Heads, Layer, Standalone, output_rows
from klpm.engine.model.workspace import Workspace
from klpm.kernels.interface import Backend, KVCache, Matrix


class LayerWeights(NamedTuple):
    """Each has an attribute for each entry of its table in `Layer.tensors`."""

    norms: SimpleNamespace
    mixer: SimpleNamespace
    feed_forward: SimpleNamespace
    embedding: SimpleNamespace


@dataclass(frozen=True)
class Weights:
    """One rank's share. `first_token` is where its part of the vocabulary begins."""

    first_token: int
    embedding: Matrix
    layers: list[LayerWeights]
    final_norm: Tensor
    head: Matrix
    layer_inputs: SimpleNamespace
    quantized_bits: float | None = None
    """The bits of an average weight in the checkpoint, if the matrices run quantized."""


class KvLayer(NamedTuple):
    """A layer that stores keys and values."""

    kernels: Backend
    window: int | None


class _Hidden(NamedTuple):
    """Buffers of the hidden size, with a row for each token."""

    residual: Tensor
    normed: Tensor
    result: Tensor
    """A block's result."""
    spare: Tensor

    def first(self, rows: int) -> "_Hidden":
        return _Hidden(*(buffer[:rows] for buffer in self))


class Decoder:
    def __init__(
        self,
        config: ModelConfig,
        weights: Weights,
        kernels_for: Mapping[Heads, Backend],
        all_reduce: Callable[[Tensor], None],
        max_tokens: int,
        max_positions: int,
    ) -> None:
        self.config, self.weights, self.backend = config, weights, kernels_for[config.heads]
        self.max_tokens, self.max_positions = max_tokens, max_positions
        self._all_reduce = all_reduce
        self._embedding_scale = config.embedding_scale / config.residual_scale
        self._eps = config.rms_norm_eps / config.residual_scale**2
        workspace = Workspace(
            kernels_for, all_reduce, max_tokens, max_positions, config.rms_norm_eps
        )
        self.tiling = workspace.tiling
        self._hidden = _Hidden(
            *(workspace.buffer(name, config.hidden_size) for name in _Hidden._fields)
        )

        def with_buffers(block: Block | None, own: SimpleNamespace) -> SimpleNamespace:
            return SimpleNamespace(**vars(own), **(block.allocate(own, workspace) if block else {}))

        self._layer_inputs = with_buffers(config.layer_inputs, weights.layer_inputs)
        self._layers = [
            own._replace(
                mixer=with_buffers(layer.mixer, own.mixer),
                feed_forward=with_buffers(layer.feed_forward, own.feed_forward),
                embedding=with_buffers(layer.embedding, own.embedding),
            )
            for layer, own in zip(config.layers, weights.layers, strict=True)
        ]
        layers = list(zip(config.layers, self._layers, strict=True))
        self._last_storing = [own for layer, own in layers if layer.mixer.reads_layer is None][-1]
        self.state_floats: list[int] = [
            own.mixer.state_floats for layer, own in layers if layer.mixer.heads is None
        ]
        """The size of a state in each recurrent layer."""
        self.kv_layers = [
            KvLayer(own.mixer.kernels, own.mixer.window)
            for layer, own in layers
            if layer.mixer.heads and layer.mixer.reads_layer is None
        ]
        self.window = max(layer.window or 0 for layer in self.kv_layers)
        """The longest window that is shorter than the context, or 0."""

    def forward(self, batch: Batch, caches: Sequence[KVCache | Tensor]) -> Tensor:
        """Returns the final hidden states of the output rows, valid until the next call."""
        kernels, weights, eps = self.backend, self.weights, self._eps
        h, ids = self._hidden.first(len(batch.token_ids)), batch.token_ids
        kernels.embed(
            weights.embedding, ids, weights.first_token, h.residual, self._embedding_scale
        )
        self._all_reduce(h.residual)
        inputs = None
        if self.config.layer_inputs:
            inputs = self.config.layer_inputs.forward(
                kernels, self._layer_inputs, h.residual, ids, weights.first_token
            )

        update, rows = None, batch._replace(outputs=None)
        for layer, own, cache in zip(self.config.layers, self._layers, caches, strict=True):
            x = h.normed
            kernels.add_rms_norm(update, h.residual, own.norms.before_mixer, eps, x)
            if own is self._last_storing and batch.outputs is not None:
                # Once this mixer has stored them, rows that need no logits are done.
                rows, h = batch, self._keep_rows(h, batch.outputs.rows)
                if inputs is not None and len(h.residual):
                    inputs = output_rows(kernels, batch, inputs, self._layer_inputs.spare)
            layer.mixer.forward(kernels, own.mixer, x, rows, cache, h.result)
            if h.result.shape[0] == 0:
                return h.normed
            rows = rows.of_outputs()
            self._all_reduce(h.result)
            update = self._feed_forward(layer, own, h, self._normed(h, own.norms.after_mixer))

            if layer.embedding and inputs is not None:
                kernels.add(update, h.residual)
                update = h.result
                layer.embedding.forward(kernels, own.embedding, h.residual, inputs, update)
            if layer.is_scaled:
                kernels.add(update, h.residual, own.norms.scale)
                update = None

        kernels.add_rms_norm(update, h.residual, weights.final_norm, eps, h.normed)
        return h.normed

    def logits(self, hidden: Tensor, out: Tensor) -> None:
        self.backend.linear(hidden, self.weights.head, out)
        if self.config.logit_cap:
            self.backend.soft_cap(out, self.config.logit_cap)

    def _feed_forward(self, layer: Layer, own: LayerWeights, h: _Hidden, update: Tensor) -> Tensor:
        """Adds `update` to the residual, and returns the next."""
        kernels, block = self.backend, layer.feed_forward
        if isinstance(block, Standalone):
            kernels.add(update, h.residual)
            block.forward(kernels, own.feed_forward, h.residual, h.result)
        else:
            kernels.add_rms_norm(
                update, h.residual, own.norms.before_feed_forward, self._eps, h.normed
            )
            block.forward(kernels, own.feed_forward, h.normed, h.result)
            self._all_reduce(h.result)
        return self._normed(h, own.norms.after_feed_forward)

    def _normed(self, h: _Hidden, norm: Tensor | None) -> Tensor:
        """A block's result, which is normed if the layer does so."""
        if norm is None:
            return h.result
        self.backend.add_rms_norm(None, h.result, norm, self._eps, h.spare)
        return h.spare

    def _keep_rows(self, h: _Hidden, rows: Tensor) -> _Hidden:
        """Returns buffers for `rows` alone, with their residuals moved to the front."""
        # Rows cannot be gathered in place, since one could be overwritten before it is read.
        kept = h._replace(residual=h.spare, spare=h.residual).first(len(rows))
        if len(rows):
            self.backend.take_rows(h.residual, rows, kept.residual)
        return kept
