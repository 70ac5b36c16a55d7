"""The reference as a GPU runs it: the same results, in memory that no context length raises.

The reference holds an item's keys, values and scores whole and in float32, which is gigabytes at a
long context. On a GPU, that peak would be lost to the KV pool.

Private: may change in any release.
"""

import torch
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div, round_up
from klpm.kernels.interface import KernelConfig, KVCache, Parts
from klpm.kernels.plan import AttentionPlan
from klpm.kernels.records import COUNTS, ENTRY, ITEM, MERGE, WHOLE, word_of, words_in
from klpm.kernels.reference import ReferenceBackend, _gather, _on_host

_PIECE_TOKENS = 4096


def reference_for(config: KernelConfig) -> ReferenceBackend:
    return PiecewiseReference(config) if config.device.type == "cuda" else ReferenceBackend(config)


class PiecewiseReference(ReferenceBackend):
    def attention(
        self,
        queries: Tensor,
        cache: KVCache,
        plan: AttentionPlan[Tensor],
        parts: Parts,
        out: Tensor,
    ) -> None:
        (counts,) = _on_host(plan.counts, COUNTS)
        all_entries = plan.entries.view(-1, words_in(ENTRY))
        out = out.view(len(out), -1, self.config.head_dim)
        for item in _on_host(plan.items, ITEM)[: counts["items"]]:
            entries = all_entries[item["first_entry"] :][: item["entries"]]
            tokens = entries[:, word_of(ENTRY, "token")]
            part = entries[:, word_of(ENTRY, "part")]
            result, lse = self._attend_in_pieces(
                queries[tokens],
                positions=entries[:, word_of(ENTRY, "position")],
                cache=cache,
                table=plan.pages[item["table"] :],
                span=range(item["kv_start"], item["kv_end"]),
            )
            whole = part == WHOLE
            out[tokens[whole]] = result[whole].to(out.dtype)
            parts.values[part[~whole]] = result[~whole]
            parts.lse[part[~whole]] = lse[~whole]
        for merge in _on_host(plan.merges, MERGE)[: counts["merges"]]:
            own = slice(merge["first_part"], merge["first_part"] + merge["parts"])
            out[merge["token"]], _lse = _merge(parts.values[own], parts.lse[own])

    def _attend_in_pieces(
        self, queries: Tensor, positions: Tensor, cache: KVCache, table: Tensor, span: range
    ) -> tuple[Tensor, Tensor]:
        size = self.config.block_size
        piece_tokens = round_up(_PIECE_TOKENS, size)

        def attend_from(start: int) -> tuple[Tensor, Tensor]:
            end = min(start + piece_tokens, span.stop)
            pages = table[start // size : ceil_div(end, size)]
            keys = _gather(cache.keys, cache.key_scales, pages, end - start)
            values = _gather(cache.values, cache.value_scales, pages, end - start)
            hidden = torch.arange(start, end, device=queries.device) > positions[:, None]
            return self._attend(queries, keys, values, hidden)

        result, lse = attend_from(span.start)
        for start in range(span.start + piece_tokens, span.stop, piece_tokens):
            next_result, next_lse = attend_from(start)
            result, lse = _merge(torch.stack([result, next_result]), torch.stack([lse, next_lse]))
        return result, lse


def _merge(results: Tensor, lses: Tensor) -> tuple[Tensor, Tensor]:
    """Joins partial results along the first axis. A query that has seen no key gets zeros."""
    weights = lses.softmax(0).masked_fill_(lses == -torch.inf, 0)
    return (weights[..., None] * results).sum(0), lses.logsumexp(0)
