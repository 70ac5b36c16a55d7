"""Gated DeltaNet: a recurrent mixer, which keeps one state for a sequence and no KV."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta, Struct, convert

from klpm.engine.model.layer import output_rows
from klpm.engine.model.tensors import Axis, Floats, Linear, Module, Size, Stored, Table
from klpm.kernels.recurrence import DeltaShape, DeltaWeights, StateRows

if TYPE_CHECKING:
    from torch import Tensor

    from klpm.engine.model.batch import Batch
    from klpm.engine.model.workspace import Workspace
    from klpm.kernels.interface import Backend

_HeadSize = Annotated[int, Meta(gt=0, le=256)]


class _Keys(Struct):
    linear_num_key_heads: Size = 16
    linear_num_value_heads: Size = 32
    linear_key_head_dim: _HeadSize = 128
    linear_value_head_dim: _HeadSize = 128
    linear_conv_kernel_dim: Annotated[int, Meta(gt=0, le=16)] = 4


@dataclass(frozen=True, kw_only=True)
class DeltaNet:
    key_heads: int
    value_heads: int
    key_dim: int
    value_dim: int
    taps: int
    is_tiled: bool = False
    """Value heads take the key heads in turn, as in GGUF files. Otherwise neighbours share one."""

    reads_layer = None

    @classmethod
    def read(cls, values: Mapping[str, object]) -> DeltaNet:
        """Makes the block from the values of config.json."""
        keys = convert(values, _Keys)
        if keys.linear_num_value_heads % keys.linear_num_key_heads:
            raise ValueError("linear_num_key_heads must divide linear_num_value_heads")
        return cls(
            key_heads=keys.linear_num_key_heads,
            value_heads=keys.linear_num_value_heads,
            key_dim=keys.linear_key_head_dim,
            value_dim=keys.linear_value_head_dim,
            taps=keys.linear_conv_kernel_dim,
        )

    @property
    def heads(self) -> None:
        return None

    def tensors(self, hidden: Axis) -> Table:
        keys = Axis(self.key_heads, self.key_dim, "equal_or_repeated")
        if self.is_tiled:
            keys = Axis(self.key_heads, self.key_dim, read_in_turn_by=self.value_heads)
        values = Axis(self.value_heads, self.value_dim, "equal")
        qkv, heads = (keys, keys, values), Axis(self.value_heads, split="equal")

        def module(name: str, gguf_name: str) -> Module:
            return Module(f"linear_attn.{name}", gguf_name)

        b, a = module("in_proj_b", "ssm_beta"), module("in_proj_a", "ssm_alpha")
        convolution, norm = module("conv1d", "ssm_conv1d"), module("norm", "ssm_norm")
        log_rates = Stored("linear_attn.A_log", "ssm_a", (heads,), is_negated_exp_in_gguf=True)
        return {
            "to_qkvz": Linear(
                {module("in_proj_qkv", "attn_qkv"): qkv, module("in_proj_z", "attn_gate"): values},
                inputs=hidden,
            ),
            "to_ba": Linear({b: heads, a: heads}, inputs=hidden, keeps_floats=True),
            "convolution": Floats(Stored.of(convolution, "weight", qkv, Axis(self.taps))),
            "log_decay_rates": Floats(log_rates),
            "time_biases": Floats(Stored("linear_attn.dt_bias", "ssm_dt.bias", (heads,))),
            "norm": Floats(Stored.of(norm, "weight", (Axis(self.value_dim),))),
            "to_hidden": Linear({module("out_proj", "ssm_out"): hidden}, inputs=values),
        }

    def allocate(self, weights: SimpleNamespace, workspace: Workspace) -> dict[str, object]:
        width, value_heads = weights.to_hidden.inputs, len(weights.time_biases)
        key_heads = (len(weights.convolution) - width) // (2 * self.key_dim)
        shape = DeltaShape(
            key_heads=key_heads,
            value_heads=value_heads,
            key_dim=self.key_dim,
            value_dim=self.value_dim,
            taps=self.taps,
            repeats=1 if self.is_tiled else value_heads // key_heads,
        )
        rule = DeltaWeights(
            shape=shape,
            convolution=weights.convolution.T.contiguous(),
            decay_rates=weights.log_decay_rates.exp(),
            time_biases=weights.time_biases,
            norm=weights.norm,
            eps=workspace.eps,
        )
        return {
            "rule": rule,
            "state_floats": shape.state_floats,
            "qkvz": workspace.buffer("qkv", weights.to_qkvz.outputs),
            "ba": workspace.buffer("delta gates", 2 * value_heads),
            "mixed": workspace.buffer("attended", width),
            "spare": workspace.buffer("output rows", width),
        }

    def forward(
        self,
        kernels: Backend,
        own: SimpleNamespace,
        x: Tensor,
        batch: Batch,
        cache: Tensor,
        out: Tensor,
    ) -> None:
        """out = delta_rule(x @ W_qkvz, x @ W_ba) @ W_o, as kernels/recurrence.py spells out."""
        tokens = x.shape[0]
        qkvz, ba, mixed = own.qkvz[:tokens], own.ba[:tokens], own.mixed[:tokens]
        kernels.linear(x, own.to_qkvz, qkvz)
        kernels.linear(x, own.to_ba, ba)
        rows = StateRows(batch.positions, batch.states, batch.checkpoints)
        kernels.delta_rule(qkvz, ba, own.rule, rows, cache, mixed)
        if out.shape[0]:
            kernels.linear(output_rows(kernels, batch, mixed, own.spare), own.to_hidden, out)
