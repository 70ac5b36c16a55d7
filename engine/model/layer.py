"""A layer is two blocks: a mixer, which sees other tokens, and a feed-forward block, which doesn't.

A block is a frozen description, the same on every rank. Its weights and buffers on one rank come to
`forward` as the attributes of `own`. Configs are read where torch is not loaded, so a block imports
torch only for its annotations.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from klpm.engine.model.tensors import Axis, Module, Norm, Number, Stored, Table

if TYPE_CHECKING:
    from torch import Tensor

    from klpm.engine.model.batch import Batch
    from klpm.engine.model.blocks.layer_embedding import LayerEmbedding
    from klpm.engine.model.workspace import Workspace
    from klpm.kernels.interface import Backend


class Block(Protocol):
    def tensors(self, hidden: Axis) -> Table:
        """Declares the block's weights."""

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> Mapping[str, object]:
        """Returns what else `forward` needs in `own`, such as buffers. A step allocates nothing."""


class Heads(NamedTuple):
    """What a mixer needs of the KV cache and of the attention kernel, over all ranks."""

    queries: int
    kv: int
    size: int


class Mixer(Block, Protocol):
    @property
    def heads(self) -> Heads | None:
        """None if it is recurrent. `allocate` then also returns `state_floats`, a state's size.

        Otherwise it returns the `kernels` for these heads, and any `window`.
        """

    @property
    def reads_layer(self) -> int | None:
        """An earlier layer whose cache it reads, in place of one of its own."""

    def forward(
        self,
        kernels: Backend,
        own: SimpleNamespace,
        x: Tensor,
        batch: Batch,
        cache: Any,
        out: Tensor,
    ) -> None:
        """Stores every row of `x` in the cache, and writes this rank's term of the result.

        The cache is the layer's `KVCache`, or for a recurrent layer a row for each state.
        If `batch.outputs` is set, `out` has only those rows, which may be none.
        """


class FeedForward(Block, Protocol):
    def forward(self, kernels: Backend, own: SimpleNamespace, x: Tensor, out: Tensor) -> None:
        """Writes this rank's term of the result. The decoder sums the ranks' terms."""


class Standalone:
    """Marks a feed-forward block that gets the residual unnormed, and sums the ranks itself."""


class LayerTables(NamedTuple):
    norms: Table
    mixer: Table
    feed_forward: Table
    embedding: Table


@dataclass(frozen=True, kw_only=True)
class Layer:
    mixer: Mixer
    feed_forward: FeedForward
    has_post_norms: bool = False
    """Each block's result is normed before it joins the residual, as in Gemma."""
    gguf_second_norm: str = "ffn_norm"
    embedding: LayerEmbedding | None = None
    """A third block, which adds to the residual what the token's own embedding brings."""
    is_scaled: bool = False
    """A stored number multiplies the residual at the layer's end."""

    def tensors(self, hidden: Axis) -> LayerTables:
        def norm(name: str, gguf_name: str) -> Norm:
            return Norm(Module(f"{name}_layernorm", gguf_name), hidden)

        # Hugging Face calls the second norm "post_attention", whichever block it belongs to.
        norms: dict[str, Norm | Number | None] = {
            "before_mixer": norm("input", "attn_norm"),
            "after_mixer": None,
            "before_feed_forward": norm("post_attention", self.gguf_second_norm),
            "after_feed_forward": None,
        }
        if self.has_post_norms:
            norms["after_mixer"] = norm("post_attention", "post_attention_norm")
            norms["before_feed_forward"] = norm("pre_feedforward", "ffn_norm")
            norms["after_feed_forward"] = norm("post_feedforward", "post_ffw_norm")
        if isinstance(self.feed_forward, Standalone):
            norms["before_feed_forward"] = None
        if self.is_scaled:
            norms["scale"] = Number(Stored("layer_scalar", "layer_output_scale.weight", (Axis(1),)))
        return LayerTables(
            norms,
            self.mixer.tensors(hidden),
            self.feed_forward.tensors(hidden),
            self.embedding.tensors(hidden) if self.embedding else {},
        )


def output_rows(kernels: Backend, batch: Batch, x: Tensor, spare: Tensor) -> Tensor:
    """Returns the rows of `x` that need logits. Unless that is all, they are put in `spare`."""
    if batch.outputs is None:
        return x
    taken = spare[: len(batch.outputs.rows)]
    kernels.take_rows(x, batch.outputs.rows, taken)
    return taken
