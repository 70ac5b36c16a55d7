"""Causal attention with grouped KV heads, rotary positions and an optional sliding window."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING

from klpm.engine.model.layer import Heads, output_rows
from klpm.engine.model.rope import Rotation
from klpm.engine.model.tensors import (
    Axis,
    Floats,
    Idle,
    Linear,
    Module,
    Norm,
    QueryKeyNorms,
    Stored,
    Table,
)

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
    has_output_bias: bool = False
    has_head_norms: bool = False
    norms_values: bool = False
    values_are_keys: bool = False
    """Both come from one projection. They part at the norms and the rotation."""
    has_sinks: bool = False
    """Each head has a score that takes its share of the softmax, and has no value."""
    reads_layer: int | None = None
    has_gates: bool = False
    """The queries' projection also gives a gate for each value of the result."""
    is_fused: bool = False
    """The files hold queries, keys and values in one tensor."""

    def tensors(self, hidden: Axis) -> Table:
        heads, rotary_dim = self.heads, self.rotation.rotary_dim
        queries = Axis(heads.queries, heads.size, "equal", rotary_dim)
        if self.has_gates:
            queries = replace(queries, unit=2 * heads.size, has_gates=True)
        query, key, value = (Module(f"self_attn.{x}_proj", f"attn_{x}") for x in "qkv")
        kv = Axis(heads.kv, heads.size, "equal_or_repeated")
        qkv = {query: queries, key: replace(kv, rotary_dim=rotary_dim), value: kv}
        one_head = Axis(1, heads.size, rotary_dim=rotary_dim)
        query_norm, key_norm = (
            Norm(Module(f"self_attn.{x}_norm", f"attn_{x}_norm"), one_head) for x in "qk"
        )
        idle = []
        if self.reads_layer is not None:
            idle = Linear({key: qkv.pop(key), value: qkv.pop(value)}, hidden).stored()
            idle += key_norm.stored()
        elif self.values_are_keys:
            del qkv[value]
        to_qkv = Linear(
            qkv,
            inputs=hidden,
            has_bias=self.has_bias,
            fused=Module("self_attn.qkv_proj", "attn_qkv") if self.is_fused else None,
            repeats_last=key in qkv and value not in qkv,
        )
        head_norms = QueryKeyNorms(query_norm, None if idle else key_norm, self.norms_values)
        sinks = Stored("self_attn.sinks", "attn_sinks.weight", (Axis(heads.queries, 1, "equal"),))
        output, attended = (
            Module("self_attn.o_proj", "attn_output"),
            Axis(heads.queries, heads.size, "equal"),
        )
        return {
            "to_qkv": to_qkv,
            "head_norms": head_norms if self.has_head_norms else None,
            "sinks": Floats(sinks) if self.has_sinks else None,
            "to_hidden": Linear({output: hidden}, attended, has_bias=self.has_output_bias),
            "idle": Idle(idle),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        is_window_in_reach = self.window is not None and self.window < workspace.max_positions
        return {
            "kernels": workspace.kernels_for[self.heads],
            "projected": workspace.buffer("qkv", weights.to_qkv.outputs),
            "spare": workspace.buffer("output rows", weights.to_hidden.inputs),
            "attended": workspace.buffer("attended", weights.to_hidden.inputs),
            "parts": workspace.attention_parts[self.heads],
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
        kernels, batch = own.kernels, batch.in_windows() if own.window else batch
        width, projected = own.to_hidden.inputs, own.projected[: x.shape[0]]
        kernels.linear(x, own.to_qkv, projected)
        qkv = projected[:, width:] if self.has_gates else projected
        target = cache if self.reads_layer is None else None
        kernels.rope_store(qkv, batch.positions, batch.slots, own.cos_sin, target, own.head_norms)

        rows = out.shape[0]
        if rows == 0:
            return
        plan, attended = (batch.outputs or batch).plan, own.attended[:rows]
        queries = output_rows(kernels, batch, qkv[:, :width], spare=own.spare)
        kernels.attention(queries, cache, plan, own.parts, attended, own.window, own.sinks)
        if self.has_gates:
            gates = output_rows(kernels, batch, projected[:, :width], spare=own.spare)
            kernels.sigmoid_gate(attended, gates, attended)
        kernels.linear(attended, own.to_hidden, out)
