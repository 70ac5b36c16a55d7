"""Cuts a batch's attention into items of work, once per step and alike for every backend.

An item is a tile of query tokens and a range of one page table. Prefill, decode, a split of a long
context and a prefix that many requests share are all just items. A token that appears in several
gets a partial result from each, and those are merged by log-sum-exp.

Private: may change in any release.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from klpm.kernels.arithmetic import Ints, ceil_div, offsets, ranges, round_up
from klpm.kernels.groups import MAX_LEVELS, find_groups
from klpm.kernels.records import COUNTS, ENTRY, ITEM, MERGE, WHOLE, as_words, make_records

Array = TypeVar("Array")


class AttentionPlan(NamedTuple, Generic[Array]):
    """Flat int32 arrays, which hold the records of the same names in records.py."""

    counts: Array
    items: Array
    """The one with the most work first."""
    entries: Array
    merges: Array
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


def plan_attention(
    starts: Ints, counts: Ints, pages: Ints, tables: Ints, tiling: Tiling
) -> AttentionPlan[Ints]:
    """Sequence `i` has `counts[i]` queries from position `starts[i]` on, in consecutive rows.

    Its page table begins at `pages[tables[i]]`.
    """
    positions = ranges(starts, counts)
    if not len(positions):
        return _flatten(np.empty(0, ITEM), np.empty(0, ENTRY), np.empty(0, MERGE), pages)
    if not counts.all():
        has_queries = counts > 0
        starts, counts, tables = starts[has_queries], counts[has_queries], tables[has_queries]

    # Until the items are in their final order, `first_entry` is an index into `rows`.
    rows, items = _uncut_items(starts, counts, pages, tables, tiling)
    items = _cut_queries(items, positions[rows], tiling.tile_tokens)
    items = _cut_keys(items, tiling)
    work = items["entries"].astype(np.int64) * (items["kv_end"] - items["kv_start"])
    items = items.take(np.argsort(-work))

    tokens = rows[ranges(items["first_entry"], items["entries"])]
    items["first_entry"] = offsets(items["entries"])
    parts, merges = _assign_parts(tokens, len(positions))
    entries = make_records(ENTRY, len(tokens), token=tokens, position=positions[tokens], part=parts)
    return _flatten(items, entries, merges, pages)


def _flatten(
    items: np.ndarray, entries: np.ndarray, merges: np.ndarray, pages: Ints
) -> AttentionPlan[Ints]:
    counts = make_records(COUNTS, 1, items=len(items), merges=len(merges))
    return AttentionPlan(
        counts=as_words(counts),
        items=as_words(items),
        entries=as_words(entries),
        merges=as_words(merges),
        pages=pages,
    )


def _uncut_items(
    starts: Ints, counts: Ints, pages: Ints, tables: Ints, tiling: Tiling
) -> tuple[Ints, np.ndarray]:
    """The token rows of all items, end to end, and an item for each sequence and each group."""
    size = tiling.block_size
    first_rows = offsets(counts)
    own_rows = np.arange(counts.sum())
    own = make_records(
        ITEM,
        len(counts),
        first_entry=first_rows,
        entries=counts,
        table=tables,
        kv_start=0,
        kv_end=starts + counts,
    )
    groups = find_groups(
        pages, tables, starts // size, counts, tiling.tile_tokens, tiling.part_cost / size
    )
    if not groups:
        return own_rows, own

    members = np.concatenate([group.members for group in groups])
    group_sizes = np.array([len(group.members) for group in groups])
    first_members = offsets(group_sizes)
    queries = np.add.reduceat(counts[members], first_members)
    shared = make_records(
        ITEM,
        len(groups),
        first_entry=len(own_rows) + offsets(queries),
        entries=queries,
        table=tables[members[first_members]],
        kv_start=[group.first_page * size for group in groups],
        kv_end=[group.end_page * size for group in groups],
    )
    # A sequence's own item begins where its innermost group ends.
    np.maximum.at(own["kv_start"], members, shared["kv_end"].repeat(group_sizes))
    shared_rows = ranges(first_rows[members], counts[members])
    return np.concatenate([own_rows, shared_rows]), np.concatenate([own, shared])


def _cut_queries(items: np.ndarray, positions: Ints, tile_tokens: int) -> np.ndarray:
    if items["entries"].max() <= tile_tokens:
        return items
    items, tile = _repeat(items, ceil_div(items["entries"], tile_tokens))
    items["first_entry"] += tile * tile_tokens
    items["entries"] = np.minimum(items["entries"] - tile * tile_tokens, tile_tokens)
    # Causality: a tile needs no key after its last query.
    last_position = positions[items["first_entry"] + items["entries"] - 1]
    items["kv_end"] = np.minimum(items["kv_end"], last_position + 1)
    return items


def _cut_keys(items: np.ndarray, tiling: Tiling) -> np.ndarray:
    lengths = items["kv_end"] - items["kv_start"]
    longest = max(tiling.min_split, ceil_div(int(lengths.sum()), tiling.parallel_items))
    if lengths.max() <= longest:
        return items
    # Pieces of equal length, in whole pages. Rounding them up can save the last one.
    piece_lengths = round_up(ceil_div(lengths, ceil_div(lengths, longest)), tiling.block_size)
    pieces = ceil_div(lengths, piece_lengths)
    items, piece = _repeat(items, pieces)
    piece_lengths = piece_lengths.repeat(pieces)
    items["kv_start"] += piece * piece_lengths
    items["kv_end"] = np.minimum(items["kv_end"], items["kv_start"] + piece_lengths)
    return items


def _repeat(items: np.ndarray, times: Ints) -> tuple[np.ndarray, Ints]:
    """The repeated items, and which copy each one is."""
    return items.repeat(times), ranges(np.zeros_like(times), times)


def _assign_parts(tokens: Ints, num_tokens: int) -> tuple[Ints, np.ndarray]:
    """Gives consecutive parts to the entries of each token that has more than one."""
    parts = np.full(len(tokens), WHOLE)
    if len(tokens) == num_tokens:
        return parts, np.empty(0, MERGE)
    entries_of_token = np.bincount(tokens)
    partial = np.flatnonzero(entries_of_token[tokens] > 1)
    in_token_order = partial[tokens[partial].argsort(kind="stable")]
    parts[in_token_order] = np.arange(len(partial))
    merged = np.flatnonzero(entries_of_token > 1)
    sizes = entries_of_token[merged]
    merges = make_records(MERGE, len(merged), token=merged, first_part=offsets(sizes), parts=sizes)
    return parts, merges
