"""The reference backend for a GPU. It attends in pieces, so that its memory is bounded.

The reference holds an item's keys, values and scores whole and in float32, which is gigabytes at a
long context. On a GPU, that peak would be lost to the KV pool.

Private: may change in any release.
"""

from functools import partial

import torch
from torch import Tensor

from klpm.kernels.arithmetic import round_up
from klpm.kernels.interface import KernelConfig, KVCache
from klpm.kernels.reference import ReferenceBackend, merge_results

_PIECE_TOKENS = 4096


def reference_for(config: KernelConfig) -> ReferenceBackend:
    return PiecewiseReference(config) if config.device.type == "cuda" else ReferenceBackend(config)


class PiecewiseReference(ReferenceBackend):
    def attend_to_span(
        self,
        queries: Tensor,
        positions: Tensor,
        cache: KVCache,
        table: Tensor,
        span: range,
        window: int | None,
    ) -> tuple[Tensor, Tensor]:
        length = round_up(_PIECE_TOKENS, self.config.block_size)
        attend = partial(super().attend_to_span, queries, positions, cache, table, window=window)
        result, lse = attend(span[:length])
        for first in range(length, len(span), length):
            next_result, next_lse = attend(span[first : first + length])
            results, lses = torch.stack([result, next_result]), torch.stack([lse, next_lse])
            result, lse = merge_results(results, lses)
        return result, lse
