"""The memory of a hybrid model's states. The scheduler knows each by its number."""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch

from klpm.engine.model.decoder import Decoder
from klpm.engine.runner.pages import Pages, Part, page_bytes
from klpm.kernels.arithmetic import round_up
from klpm.kernels.attention.pool import KVPool

_LINE_BYTES = 64


def _page_bytes(model: Decoder) -> int:
    return page_bytes(model.kv_layers, with_window=False)


def state_bytes(model: Decoder) -> int:
    """A state covers all recurrent layers. It is whole pages long, so that tiers can move it."""
    needed = sum(model.state_floats) * torch.float32.itemsize
    return round_up(needed, math.lcm(_page_bytes(model), _LINE_BYTES)) if needed else 0


class StatePool:
    def __init__(self, model: Decoder, count: int) -> None:
        self.pages_per_state = state_bytes(model) // _page_bytes(model)
        self._memory = model.backend.zeros(count * state_bytes(model)).view(count, -1)
        floats, sizes = self._memory.view(torch.float32), model.state_floats
        self.layers = [
            floats[:, end - size : end] for end, size in zip(accumulate(sizes), sizes, strict=True)
        ]
        """For each recurrent layer, its part of every state."""
        pool = KVPool(layers=[], stores=[self._memory.view(1, -1, _page_bytes(model))])
        self.as_pages = Pages([Part(pool)], model.backend.config.device)

    def copy(self, sources: Sequence[int], targets: Sequence[int]) -> None:
        """Copies states one after the other."""
        for source, target in zip(sources, targets, strict=True):
            self._memory[target].copy_(self._memory[source])
