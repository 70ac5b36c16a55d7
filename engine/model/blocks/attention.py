"""Causal attention with grouped KV heads, rotary positions and an optional sliding window."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING

from klpm.engine.model.layer import Heads, output_rows
from klpm.engine.model.rope import Rotation
from klpm.engine.model.tensors import Axis, Linear, Module, Norm, QueryKeyNorms, Table

if TYPE_CHECKING:
    from torch import Tensor

    from klpm.engine.model.batch import Batch
    from klpm.engine.model.workspace import Workspace
    from klpm.kernels.interface import Backend, KVCache


@dataclass(frozen=True, kw_only=True)
class Attention:
    heads: Heads
    rotation: Rotation
    window: int | None = None
    """How many tokens a token sees, itself included. None means all."""
    scale: float | None = None
    """Multiplies the product of a query and a key. None means 1 / sqrt(head size)."""
    has_bias: bool = False
    """For queries, keys and values."""
    has_head_norms: bool = False
    has_gates: bool = False
    """The queries' projection also gives a gate for each value of the result."""
    is_fused: bool = False
    """The files hold queries, keys and values in one tensor."""

    def tensors(self, hidden: Axis) -> Table:
        heads, rotary_dim = self.heads, self.rotation.rotary_dim
        queries = Axis(heads.queries, heads.size, "equal", rotary_dim)
        if self.has_gates:
            queries = replace(queries, unit=2 * heads.size, has_gates=True)
        qkv = {
            Module("self_attn.q_proj", "attn_q"): queries,
            Module("self_attn.k_proj", "attn_k"): Axis(
                heads.kv, heads.size, "equal_or_repeated", rotary_dim
            ),
            Module("self_attn.v_proj", "attn_v"): Axis(heads.kv, heads.size, "equal_or_repeated"),
        }
        fused = Module("self_attn.qkv_proj", "attn_qkv") if self.is_fused else None
        one_head = Axis(1, heads.size, rotary_dim=rotary_dim)
        head_norms = QueryKeyNorms(
            query=Norm(Module("self_attn.q_norm", "attn_q_norm"), one_head),
            key=Norm(Module("self_attn.k_norm", "attn_k_norm"), one_head),
        )
        attended = Axis(heads.queries, heads.size, "equal")
        return {
            "to_qkv": Linear(qkv, inputs=hidden, has_bias=self.has_bias, fused=fused),
            "head_norms": head_norms if self.has_head_norms else None,
            "to_hidden": Linear({Module("self_attn.o_proj", "attn_output"): hidden}, attended),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        is_window_in_reach = self.window is not None and self.window < workspace.max_positions
        return {
            "projected": workspace.buffer("qkv", weights.to_qkv.outputs),
            "spare": workspace.buffer("output rows", weights.to_hidden.inputs),
            "attended": workspace.buffer("attended", weights.to_hidden.inputs),
            "parts": workspace.attention_parts,
            "cos_sin": workspace.rope_table(self.rotation, self.heads.size, self.scale),
            "window": self.window if is_window_in_reach else None,
        }

    def forward(
        self,
        kernels: Backend,
        own: SimpleNamespace,
        x: Tensor,
        batch: Batch,
        cache: KVCache,
        out: Tensor,
    ) -> None:
        """out = softmax(scale * rope(q) @ rope(k).T) @ v @ W_o, with q, k, v = x @ W_qkv.

        With gates, the factor before W_o is multiplied by sigmoid(x @ W_gates).
        """
        width, projected = own.to_hidden.inputs, own.projected[: x.shape[0]]
        kernels.linear(x, own.to_qkv, projected)
        qkv = projected[:, width:] if self.has_gates else projected
        kernels.rope_store(qkv, batch.positions, batch.slots, own.cos_sin, cache, own.head_norms)

        rows = out.shape[0]
        if rows == 0:
            return
        plan, attended = (batch.outputs or batch).plan, own.attended[:rows]
        queries = output_rows(kernels, batch, qkv[:, :width], spare=own.spare)
        kernels.attention(queries, cache, plan, own.parts, attended, own.window)
        if self.has_gates:
            gates = output_rows(kernels, batch, projected[:, :width], spare=own.spare)
            kernels.sigmoid_gate(attended, gates, attended)
        kernels.linear(attended, own.to_hidden, out)
