"""Which part of each weight a rank holds.

A block splits its first projections by output and its last one by input, so it needs just one
all-reduce. The vocabulary is split by token.
"""

from dataclasses import dataclass

from klpm.engine.errors import StartupError
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.layer import Block
from klpm.engine.model.tensors import Axis, Norm, stored_tensors
from klpm.kernels.arithmetic import ceil_div, round_up

_VOCAB_ALIGNMENT = 8
"""Tensor cores want aligned rows of logits."""


@dataclass(frozen=True)
class Shard:
    rank: int
    size: int
    vocab: range
    """Equally long on all ranks, so it can reach past the last token."""

    @classmethod
    def of(cls, config: ModelConfig, rank: int = 0, size: int = 1) -> "Shard":
        axes = {axis for tensor in config.layer_tensors for axis in tensor.axes}
        heads = config.heads

        def works(ranks: int) -> bool:
            return all(_can_split(axis, ranks) for axis in axes)

        if not works(size):
            sizes = ", ".join(map(str, filter(works, range(1, heads.queries + 1))))
            others = ", or the recurrent layers' heads" if config.is_hybrid else ""
            raise StartupError(
                f"--tensor-parallel-size {size} cannot split {heads.queries} query heads and "
                f"{heads.kv} KV heads{others}; sizes that work: {sizes}"
            )
        if size > 1:
            for layer in config.layers:
                _require_split(layer.mixer, config.hidden)
                _require_split(layer.feed_forward, config.hidden)
        tokens = round_up(ceil_div(config.vocab_size, size), _VOCAB_ALIGNMENT)
        return cls(rank, size, vocab=range(rank * tokens, (rank + 1) * tokens))

    def units(self, count: int) -> range:
        """This rank's units out of `count`. With fewer than ranks, neighbours hold the same one."""
        first = self.rank * count // self.size
        return range(first, max(first + 1, (self.rank + 1) * count // self.size))

    def values(self, axis: Axis) -> range:
        """This rank's part of an axis. One that is read in turn can go on from its start."""
        units = range(axis.count) if axis.split == "none" else self.units(axis.count)
        if axis.read_in_turn_by:
            readers = self.units(axis.read_in_turn_by)
            first = readers.start % axis.count
            units = range(first, first + min(len(readers), axis.count))
        return range(units.start * axis.unit, units.stop * axis.unit)

    def count_parameters(self, config: ModelConfig) -> int:
        """Counts those in this rank's matrices."""
        count = config.hidden_size * len(self.vocab) * (1 if config.tie_word_embeddings else 2)
        if inputs := config.layer_inputs:
            count += (len(self.vocab) + config.hidden_size) * inputs.layers * inputs.width
        for tensor in config.layer_tensors:
            if tensor.columns:
                rows = sum(len(self.values(axis)) for axis in tensor.rows)
                count += rows * len(self.values(tensor.columns))
        return count


def _require_split(block: Block, hidden: Axis) -> None:
    """The decoder sums the ranks' results, so each must compute a part and norm whole rows."""
    table = block.tensors(hidden)
    is_split = any(axis.split != "none" for each in stored_tensors(table) for axis in each.axes)
    norms = [weight for weight in table.values() if isinstance(weight, Norm)]
    if not is_split or any(norm.axis.split != "none" for norm in norms):
        raise StartupError(
            f"--tensor-parallel-size: this model's {type(block).__name__} blocks cannot be split"
        )


def _can_split(axis: Axis, ranks: int) -> bool:
    if axis.split == "equal":
        return axis.count % ranks == 0
    if axis.split == "equal_or_repeated":
        return axis.count % ranks == 0 or ranks % axis.count == 0
    return axis.split == "none" or ranks <= axis.count
