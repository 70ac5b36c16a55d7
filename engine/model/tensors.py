"""The words in which a block declares its weights. Needs no torch.

Loading, the split over ranks, the size of a model and the search for unread tensors all follow from
these declarations.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

Size = Annotated[int, Meta(gt=0, lt=2**31)]
"""A count or a width in a config."""


@dataclass(frozen=True)
class Axis:
    """One dimension of a weight: `count` units, such as heads, of `unit` values each."""

    count: int
    unit: int = 1
    split: Literal["none", "equal", "equal_or_repeated", "uneven"] = "none"
    """How the ranks share the units. Repeated means that several ranks may hold the same one."""
    rotary_dim: int | None = None
    """For the heads of queries and keys: how many of a head's first values rotate."""
    has_gates: bool = False
    """The second half of each unit is its gate. All gates load before all first halves."""
    read_in_turn_by: int | None = None
    """Instead of `split`: unit i of so many others, split equally, reads our unit i % count."""

    @property
    def size(self) -> int:
        return self.count * self.unit

    @property
    def loads_as_stored(self) -> bool:
        return not self.has_gates and self.rotary_dim in (None, 0, self.unit)


class Holder(NamedTuple):
    """A tensor that holds a matrix in files that lack it by its own name, as a stack of experts."""

    name: str
    shape: tuple[int, ...]
    first_row: int = 0
    """Where it begins, counted through all axes but the last. A vector's rows are its values."""
    row_step: int = 1
    is_transposed: bool = False
    """If so, the last two axes are swapped in the file, and not in `shape`."""


class Module(NamedTuple):
    """A module's names in both formats. In a layer, they lack the layer's prefix."""

    name: str
    gguf_name: str
    holders: tuple[Holder, ...] = ()
    gguf_holders: tuple[Holder, ...] = ()
    bias_holders: tuple[Holder, ...] = ()
    gguf_bias_holders: tuple[Holder, ...] = ()


class Stored(NamedTuple):
    """One tensor of a model's files."""

    name: str
    gguf_name: str
    rows: tuple[Axis, ...]
    """One after the other. Only a fused tensor has several."""
    columns: Axis | None = None
    """None for a vector."""
    holders: tuple[Holder, ...] = ()
    gguf_holders: tuple[Holder, ...] = ()
    usage: float = 1.0
    """The share of the tokens that are multiplied by it. Only an expert's is below 1."""
    keeps_floats: bool = False
    is_negated_exp_in_gguf: bool = False
    """GGUF files hold -exp(x) in place of x."""

    @classmethod
    def of(
        cls, module: Module, kind: str, rows: tuple[Axis, ...], columns: Axis | None = None
    ) -> "Stored":
        names = f"{module.name}.{kind}", f"{module.gguf_name}.{kind}"
        if kind == "bias":
            return cls(*names, rows, columns, module.bias_holders, module.gguf_bias_holders)
        return cls(*names, rows, columns, module.holders, module.gguf_holders)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.rows if self.columns is None else (*self.rows, self.columns)

    def in_layer(self, index: int) -> "Stored":
        prefix, gguf_prefix = f"model.layers.{index}.", f"blk.{index}."
        return self._replace(
            name=prefix + self.name,
            gguf_name=gguf_prefix + self.gguf_name,
            holders=_with_prefix(prefix, self.holders),
            gguf_holders=_with_prefix(gguf_prefix, self.gguf_holders),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        rows = sum(axis.size for axis in self.rows)
        return (rows,) if self.columns is None else (rows, self.columns.size)


def _with_prefix(prefix: str, holders: tuple[Holder, ...]) -> tuple[Holder, ...]:
    return tuple(holder._replace(name=prefix + holder.name) for holder in holders)


@dataclass(frozen=True)
class Linear:
    """Projections of one input, which load as one `Matrix` with their outputs in order."""

    outputs: Mapping[Module, Axis | tuple[Axis, ...]]
    inputs: Axis
    has_bias: bool = False
    gated: bool = False
    """The two projections are gate and up, and the product is `activation(gate) * up`."""
    fused: Module | None = None
    """The one module in which the files hold all the projections, if they do."""
    keeps_floats: bool = False
    """`--quantization` leaves it alone, since it is small and its errors would be costly."""
    repeats_last: bool = False
    """The matrix has the last projection twice."""

    def matrices(self) -> list[Stored]:
        each = [Stored.of(module, "weight", rows, self.inputs) for module, rows in self._modules()]
        return [matrix._replace(keeps_floats=self.keeps_floats) for matrix in each]

    def biases(self) -> list[Stored]:
        modules = self._modules() if self.has_bias else []
        return [Stored.of(module, "bias", rows) for module, rows in modules]

    def stored(self) -> list[Stored]:
        return self.matrices() + self.biases()

    def _modules(self) -> list[tuple[Module, tuple[Axis, ...]]]:
        modules = [
            (module, rows if isinstance(rows, tuple) else (rows,))
            for module, rows in self.outputs.items()
        ]
        if self.fused:
            return [(self.fused, tuple(axis for _, rows in modules for axis in rows))]
        return modules


@dataclass(frozen=True)
class Norm:
    """The weights of an RMSNorm, which load as a vector."""

    module: Module
    axis: Axis
    scale: float = 1.0
    """Is multiplied into the weights."""
    kind: str = "weight"
    """The last part of the tensor's name."""

    def stored(self) -> list[Stored]:
        return [Stored.of(self.module, self.kind, (self.axis,))]


@dataclass(frozen=True)
class QueryKeyNorms:
    """An RMSNorm over each query head and one over each key head, which load as `HeadNorms`."""

    query: Norm
    key: Norm | None
    """None in a layer without keys of its own."""
    norms_values: bool = False

    def stored(self) -> list[Stored]:
        return self.query.stored() + (self.key.stored() if self.key else [])


@dataclass(frozen=True)
class TokenTable:
    """A row for each token of the vocabulary, which loads as a `Matrix`. The ranks split them.

    It lies outside the layers. A block's own table is a `Linear`, which `embed` can also read.
    """

    tensor: Stored

    def stored(self) -> list[Stored]:
        return [self.tensor]


@dataclass(frozen=True)
class Idle:
    """Tensors that some files have, and that the model's own code never reads either."""

    tensors: Sequence[Stored]

    def stored(self) -> list[Stored]:
        return []


@dataclass(frozen=True)
class Floats:
    """A small tensor that loads as it is, in float32."""

    tensor: Stored

    def stored(self) -> list[Stored]:
        return [self.tensor._replace(keeps_floats=True)]


class Number(Floats):
    """A tensor of one value, which loads as a float."""


@dataclass(frozen=True)
class ExpertSet:
    """Gated MLPs of one shape, of which a token uses `chosen`. They load as `Experts`."""

    gate_ups: Sequence[Linear]
    downs: Sequence[Linear]
    chosen: int

    def stored(self) -> list[Stored]:
        usage, linears = self.chosen / len(self.downs), [*self.gate_ups, *self.downs]
        return [tensor._replace(usage=usage) for linear in linears for tensor in linear.stored()]


Table = Mapping[str, Linear | Norm | QueryKeyNorms | Floats | ExpertSet | TokenTable | Idle | None]
"""Weights by the names under which `forward` finds them. None is one that this model lacks."""


def stored_tensors(table: Table) -> Iterator[Stored]:
    for weight in table.values():
        yield from weight.stored() if weight else ()
