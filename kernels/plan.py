"""Cuts a batch's attention into items of work, once per step and alike for every backend.

An item is a tile of query tokens and a range of one page table. Prefill, decode, a split of a long
context and a prefix that many requests share are all just items. A token that appears in several
gets a partial result from each, and those are merged by log-sum-exp.

Private: may change in any release.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from klpm.kernels.groups import MAX_LEVELS, Ints, find_groups

Array = TypeVar("Array")

ITEM_WORDS, ENTRY_WORDS, MERGE_WORDS = 5, 3, 3


class AttentionPlan(NamedTuple, Generic[Array]):
    """Flat int32 arrays. In a recorded step they are longer than `counts` says."""

    counts: Array
    """The number of items and the number of merges."""
    items: Array
    """(first entry, entries, table offset, KV start, KV end), the largest first."""
    entries: Array
    """(token row, position, part). A token sees keys up to its position. Part -1 is the output."""
    merges: Array
    """(token row, first part, parts)"""
    pages: Array
    """All page tables, end to end."""


@dataclass(frozen=True)
class Tiling:
    """How a backend likes its work cut."""

    block_size: int
    tile_tokens: int
    """Most query tokens in an item."""
    parallel_items: int = 1
    """Long ranges are split until about this many items share the work."""
    min_split: int = 256
    """Shortest piece worth splitting off, in tokens."""
    part_cost: float = 32
    """What one partial result costs, in tokens of KV read. Infinity turns grouping off."""

    def max_items(self, tokens: int) -> int:
        return (MAX_LEVELS + 1) * tokens + self.parallel_items

    def max_entries(self, tokens: int) -> int:
        """Also bounds the parts."""
        return (MAX_LEVELS + 1) * tokens + self.parallel_items * min(tokens, self.tile_tokens)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`arange(start, start + count)` for each pair, end to end."""
    ends = counts.cumsum()
    return (starts - ends + counts).repeat(counts) + np.arange(ends[-1] if len(ends) else 0)


def plan_attention(
    starts: Ints, counts: Ints, pages: Ints, tables: Ints, tiling: Tiling
) -> AttentionPlan[Ints]:
    """Sequence `i` has `counts[i]` queries from position `starts[i]` on, in consecutive rows.

    Its page table begins at `pages[tables[i]]`.
    """
    positions = ranges(starts, counts)
    if not counts.all():
        starts, counts, tables = (column[counts > 0] for column in (starts, counts, tables))
    if not len(counts):
        return AttentionPlan(np.array([0, 0]), positions, positions, positions, pages)
    rows, items = _segments(starts, counts, pages, tables, tiling)
    items = _cut_queries(items, positions[rows], tiling.tile_tokens)
    items = _cut_keys(items, tiling)
    if items.shape[1] > 1:
        items = items[:, (items[1] * (items[3] - items[4])).argsort()]

    tokens = rows[ranges(items[0], items[1])]
    items[0] = items[1].cumsum() - items[1]
    parts, merges = _assign_parts(tokens, len(positions))
    entries = np.array([tokens, positions[tokens], parts])
    sizes = np.array([items.shape[1], merges.shape[1]])
    return AttentionPlan(sizes, items.T.ravel(), entries.T.ravel(), merges.T.ravel(), pages)


def _segments(
    starts: Ints, counts: Ints, pages: Ints, tables: Ints, tiling: Tiling
) -> tuple[Ints, Ints]:
    """One uncut item per sequence and per group, as columns that index the token rows returned."""
    size = tiling.block_size
    first_rows = counts.cumsum() - counts
    own = np.array([first_rows, counts, tables, np.zeros_like(starts), starts + counts], np.int64)
    rows = [np.arange(first_rows[-1] + counts[-1])]
    groups = find_groups(
        pages, tables, starts // size, counts, tiling.tile_tokens, tiling.part_cost / size
    )
    if not groups:
        return rows[0], own
    members = np.concatenate([group.members for group in groups])
    sizes = np.array([len(group.members) for group in groups])
    firsts = sizes.cumsum() - sizes
    kv_starts, kv_ends = np.array([(g.first_page, g.end_page) for g in groups]).T * size
    np.maximum.at(own[3], members, kv_ends.repeat(sizes))
    queries = np.add.reduceat(counts[members], firsts)
    offsets = len(rows[0]) + queries.cumsum() - queries
    shared = np.array([offsets, queries, tables[members[firsts]], kv_starts, kv_ends])
    rows.append(ranges(first_rows[members], counts[members]))
    return np.concatenate(rows), np.concatenate([own, shared], axis=1)


def _cut_queries(items: Ints, positions: Ints, tile_tokens: int) -> Ints:
    if items[1].max() <= tile_tokens:
        return items
    items, index = _repeat(items, -(-items[1] // tile_tokens))
    items[0] += index * tile_tokens
    items[1] = np.minimum(items[1] - index * tile_tokens, tile_tokens)
    # Causality: a tile needs no key after its last query.
    items[4] = np.minimum(items[4], positions[items[0] + items[1] - 1] + 1)
    return items


def _cut_keys(items: Ints, tiling: Tiling) -> Ints:
    lengths = items[4] - items[3]
    longest = max(tiling.min_split, -(-int(lengths.sum()) // tiling.parallel_items))
    if lengths.max() <= longest:
        return items
    pieces = -(-lengths // longest)
    steps = -(-lengths // (pieces * tiling.block_size)) * tiling.block_size
    pieces = -(-lengths // steps)
    items, index = _repeat(items, pieces)
    steps = steps.repeat(pieces)
    items[3] += index * steps
    items[4] = np.minimum(items[4], items[3] + steps)
    return items


def _repeat(items: Ints, times: Ints) -> tuple[Ints, Ints]:
    """The repeated items, and which copy each one is."""
    return items.repeat(times, axis=1), ranges(np.zeros_like(times), times)


def _assign_parts(tokens: Ints, num_tokens: int) -> tuple[Ints, Ints]:
    """Gives consecutive parts to the entries of each token that has more than one."""
    parts = np.full(len(tokens), -1)
    if len(tokens) == num_tokens:
        return parts, np.empty((MERGE_WORDS, 0), np.int64)
    per_token = np.bincount(tokens)
    partial = np.flatnonzero(per_token[tokens] > 1)
    parts[partial[tokens[partial].argsort(kind="stable")]] = np.arange(len(partial))
    merged = np.flatnonzero(per_token > 1)
    sizes = per_token[merged]
    return parts, np.array([merged, sizes.cumsum() - sizes, sizes])
