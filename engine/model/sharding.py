"""Which part of each weight a rank holds.

Queries, keys, values, gate and up are split by output, and the two projections after them by
input. Each layer then needs just two all-reduces. The vocabulary is split by token.
"""

from dataclasses import dataclass

from klpm.engine.errors import StartupError
from klpm.engine.model.config import ModelConfig
from klpm.kernels.arithmetic import ceil_div, round_up

_VOCAB_ALIGNMENT = 8
"""Tensor cores want aligned rows of logits."""


@dataclass(frozen=True)
class Shard:
    heads: range
    kv_heads: range
    mlp: range
    vocab: range
    """Equally long on all ranks, so it can reach past the last token."""

    @classmethod
    def of(cls, config: ModelConfig, rank: int = 0, size: int = 1) -> "Shard":
        if not _can_split(config, size):
            sizes = [str(n) for n in range(1, config.num_heads + 1) if _can_split(config, n)]
            raise StartupError(
                f"--tensor-parallel-size {size} cannot split {config.num_heads} query heads and "
                f"{config.num_kv_heads} KV heads; sizes that work: {', '.join(sizes)}"
            )

        def share(count: int) -> range:
            # With fewer KV heads than ranks, neighbours hold the same one.
            first = rank * count // size
            return range(first, max(first + 1, (rank + 1) * count // size))

        tokens = round_up(ceil_div(config.vocab_size, size), _VOCAB_ALIGNMENT)
        return cls(
            heads=share(config.num_heads),
            kv_heads=share(config.num_kv_heads),
            mlp=share(config.intermediate_size),
            vocab=range(rank * tokens, (rank + 1) * tokens),
        )


def _can_split(config: ModelConfig, size: int) -> bool:
    kv_fits = config.num_kv_heads % size == 0 or size % config.num_kv_heads == 0
    return kv_fits and config.num_heads % size == 0 and size <= config.intermediate_size
