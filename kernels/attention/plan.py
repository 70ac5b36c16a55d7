"""Cuts a batch's attention into items of work, once per step and alike for every backend.

An item is a tile of query tokens and a range of one page table. Prefill, decode, a split of a long
context and a prefix that many requests share are all just items. A token that appears in several
gets a partial result from each, and those are merged.
"""

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from klpm.kernels.arithmetic import Ints, ceil_div, offsets, ranges, round_up
from klpm.kernels.attention.groups import (
    MAX_LEVELS,
    Groups,
    Sharing,
    find_groups,
    sharing_of_tables,
)
from klpm.kernels.records import (
    COUNTS,
    COUNTS_WORDS,
    ENTRY,
    ENTRY_WORDS,
    ITEM,
    ITEM_WORDS,
    MERGE,
    MERGE_WORDS,
    WHOLE,
    as_records,
    as_words,
    make_records,
)

Array = TypeVar("Array")

_SUBTREES_PER_TOKEN, _TOKENS_WITH_SUBTREES = 28, 256
"""Room for the subtrees that groups cost. A plan that needs more is made again without groups."""
_MAX_REUSES = 64
"""How often a decode plan is advanced. Only last pieces grow, so it drifts out of balance."""


class AttentionPlan(NamedTuple, Generic[Array]):
    """Flat int32 arrays, which hold the records of the same names in records.py."""

    counts: Array
    items: Array
    """Wide ones before narrow ones, and in each class the one with the most work first."""
    entries: Array
    merges: Array
    pages: Array
    """All page tables, end to end. It is last, so a graph's upload can stop where they end."""


@dataclass(frozen=True)
class Tiling:
    """How attention is cut into items for one backend."""

    block_size: int
    tile_tokens: int
    """Most query tokens in an item."""
    parallel_items: int = 1
    """Long ranges are split until about this many items share the work of each class."""
    min_split: int = 256
    """Shortest piece worth splitting off, in tokens."""
    part_cost: float = 32
    """What one partial result costs, in tokens of KV read. Infinity turns grouping off."""
    wide_from: int = 1
    """Items with fewer query tokens are of the narrow class, which runs apart from the wide one."""
    span: int | None = None
    """If set, the backend joins spans of this many keys as a binary tree over their positions, and
    every item is a subtree. A token's bits then do not depend on the plan."""

    def max_items(self, tokens: int) -> int:
        classes = 2 if 1 < self.wide_from <= tokens else 1
        return self._pieces_of(tokens) + classes * self._parallel_pieces

    def max_entries(self, tokens: int) -> int:
        """Bounds the entries of a plan, and so its partial results too."""
        narrow_tokens = min(tokens, self.wide_from - 1)
        wide_tokens = min(tokens, self.tile_tokens) if tokens >= self.wide_from else 0
        return self._pieces_of(tokens) + self._parallel_pieces * (narrow_tokens + wide_tokens)

    def holds(self, items: np.ndarray, tokens: int) -> bool:
        entries = items["entries"].sum()
        return len(items) <= self.max_items(tokens) and entries <= self.max_entries(tokens)

    def _pieces_of(self, tokens: int) -> int:
        """Bounds those for the tokens' groups and their own keys."""
        subtrees = _SUBTREES_PER_TOKEN * min(tokens, _TOKENS_WITH_SUBTREES) if self.span else 0
        return (MAX_LEVELS + 1) * tokens + subtrees

    @property
    def _parallel_pieces(self) -> int:
        """A subtree's length is rounded down to a power of two."""
        return self.parallel_items * (2 if self.span else 1)

    def max_words(self, tokens: int, pages: int) -> AttentionPlan[int]:
        """The greatest length of each array of a plan."""
        return AttentionPlan(
            counts=COUNTS_WORDS,
            items=self.max_items(tokens) * ITEM_WORDS,
            entries=self.max_entries(tokens) * ENTRY_WORDS,
            merges=tokens * MERGE_WORDS,
            pages=pages,
        )


def plan_attention(
    starts: Ints,
    counts: Ints,
    pages: Ints,
    tables: Ints,
    tiling: Tiling,
    sharing: Sharing | None = None,
) -> AttentionPlan[Ints]:
    """Cuts a batch's attention into items.

    Sequence `i` has `counts[i]` queries from position `starts[i]` on, in consecutive rows. Its page
    table begins at `pages[tables[i]]`. Without `sharing`, the tables are compared.
    """
    positions = ranges(starts, counts)
    if not len(positions):
        return _flatten(np.empty(0, ITEM), np.empty(0, ENTRY), np.empty(0, MERGE), pages)
    groups, unit = None, tiling.span or tiling.block_size
    if len(counts) > 1:
        order, depths = sharing or sharing_of_tables(pages, tables, starts // tiling.block_size)
        if tiling.span:  # A group shares whole spans, which here take the place of pages.
            depths = depths.astype(np.int64) * tiling.block_size // unit
        groups = find_groups(
            Sharing(order, depths),
            starts // unit,
            counts,
            tiling.tile_tokens,
            tiling.part_cost / unit,
        )

    # Until the items are in their final order, `first_entry` is an index into `rows`.
    rows, items = _uncut_items(starts, counts, tables, groups, unit)
    items = _cut_queries(items, positions[rows], tiling.tile_tokens)
    if tiling.span:
        is_own = positions[rows[items["first_entry"]]] < items["kv_end"]
        items = _cut_into_subtrees(items, is_own, tiling.span, tiling)
        if groups and not tiling.holds(items, len(positions)):
            ungrouped = replace(tiling, part_cost=np.inf)
            return plan_attention(starts, counts, pages, tables, ungrouped, sharing)
    else:
        items = _cut_keys(items, tiling)
    items = _in_launch_order(items, tiling)

    tokens = rows[ranges(items["first_entry"], items["entries"])]
    items["first_entry"] = offsets(items["entries"])
    parts, merges = _assign_parts(tokens, items, len(positions))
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
    starts: Ints, counts: Ints, tables: Ints, groups: Groups | None, unit: int
) -> tuple[Ints, np.ndarray]:
    """The token rows of all items, end to end, and an item for each sequence and each group."""
    rows: Ints = np.arange(counts.sum())
    first_rows = offsets(counts)
    items = np.zeros(len(counts) + (len(groups.queries) if groups else 0), ITEM)
    own, shared = items[: len(counts)], items[len(counts) :]
    own["first_entry"] = first_rows
    own["entries"] = counts
    own["table"] = tables
    own["kv_end"] = starts + counts
    if groups:
        members = groups.members
        member_counts = counts[members]
        own["kv_start"][members] = groups.covered * unit
        shared["first_entry"] = len(rows) + offsets(member_counts)[groups.first_members]
        shared["entries"] = groups.queries
        shared["table"] = tables[members[groups.first_members]]
        shared["kv_start"] = groups.first_pages * unit
        shared["kv_end"] = groups.end_pages * unit
        rows = np.concatenate([rows, ranges(first_rows[members], member_counts)])
    if not counts.all():
        items = items[items["entries"] > 0]
    return rows, items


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
    # The classes run one after the other, so each must fill the device by itself.
    is_wide = items["entries"] >= tiling.wide_from
    wide_keys = int(lengths[is_wide].sum())
    narrow_keys = int(lengths.sum()) - wide_keys
    longest = np.where(
        is_wide, _longest_piece(wide_keys, tiling), _longest_piece(narrow_keys, tiling)
    )
    if (lengths <= longest).all():
        return items
    # Pieces of equal length, in whole pages. Rounding them up can save the last one.
    piece_lengths = round_up(ceil_div(lengths, ceil_div(lengths, longest)), tiling.block_size)
    pieces = ceil_div(lengths, piece_lengths)
    items, piece = _repeat(items, pieces)
    piece_lengths = piece_lengths.repeat(pieces)
    items["kv_start"] += piece * piece_lengths
    items["kv_end"] = np.minimum(items["kv_end"], items["kv_start"] + piece_lengths)
    return items


def _cut_into_subtrees(
    items: np.ndarray, is_own: NDArray[np.bool_], span: int, tiling: Tiling
) -> np.ndarray:
    """Cuts ranges into pieces of 2**n spans that begin at a multiple of their length.

    A sequence's own range has no keys after it, so its last piece may fall short of that length.
    """
    lengths = items["kv_end"] - items["kv_start"]
    longest = _longest_piece(int(lengths.sum()), tiling)
    if (lengths > longest).any():
        # First at the multiples of a length that gives every thread work.
        size = span << (max(longest // span, 1).bit_length() - 1)
        firsts = items["kv_start"] // size
        pieces = ceil_div(items["kv_end"], size) - firsts
        items, piece = _repeat(items, pieces)
        starts, is_own = (firsts.repeat(pieces) + piece) * size, is_own.repeat(pieces)
        items["kv_start"] = np.maximum(items["kv_start"], starts)
        items["kv_end"] = np.minimum(items["kv_end"], starts + size)
    subtrees = []
    while len(items):
        starts, ends = items["kv_start"], items["kv_end"]
        _, bits = np.frexp((ends - starts) // span)
        whole_spans = span << np.maximum(bits - 1, 0, dtype=np.int64)
        cuts = np.minimum(_subtree_ends(starts), np.where(is_own, ends, starts + whole_spans))
        goes_on = cuts < ends
        subtrees.append(items)
        items, is_own = items[goes_on], is_own[goes_on]
        items["kv_start"] = cuts[goes_on]
        subtrees[-1]["kv_end"] = cuts
    return subtrees[0] if len(subtrees) == 1 else np.concatenate(subtrees)


def _subtree_ends(starts: Ints) -> Ints:
    """Where the largest subtree that begins at each position ends. That from 0 is endless."""
    wide = starts.astype(np.int64)
    return np.where(wide == 0, np.iinfo(np.int32).max, wide + (wide & -wide))


def _longest_piece(keys: int, tiling: Tiling) -> int:
    return max(tiling.min_split, ceil_div(keys, tiling.parallel_items))


def _in_launch_order(items: np.ndarray, tiling: Tiling) -> np.ndarray:
    """Sorts by class and then by work.

    Programs take items in turn, so a class spreads over the most programs if it is contiguous.
    """
    work = items["entries"].astype(np.int64) * (items["kv_end"] - items["kv_start"])
    is_wide = items["entries"] >= tiling.wide_from
    urgency = work + is_wide * work.max()
    return items.take((-urgency).argsort())


def _repeat(items: np.ndarray, times: Ints) -> tuple[np.ndarray, Ints]:
    """The repeated items, and which copy each one is."""
    return items.repeat(times), ranges(np.zeros(len(times), np.int64), times)


def _assign_parts(tokens: Ints, items: np.ndarray, num_tokens: int) -> tuple[Ints, np.ndarray]:
    """Gives consecutive parts, in the order of their keys, to each token that has several."""
    parts = np.full(len(tokens), WHOLE)
    if len(tokens) == num_tokens:
        return parts, np.empty(0, MERGE)
    entries_of_token = np.bincount(tokens)
    (partial,) = (entries_of_token[tokens] > 1).nonzero()
    first_keys = items["kv_start"].repeat(items["entries"])
    in_token_order = partial[
        ((tokens[partial].astype(np.int64) << 32) + first_keys[partial]).argsort()
    ]
    parts[in_token_order] = np.arange(len(partial))
    (merged,) = (entries_of_token > 1).nonzero()
    sizes = entries_of_token[merged]
    merges = make_records(MERGE, len(merged), token=merged, first_part=offsets(sizes), parts=sizes)
    return parts, merges


class DecodePlanner:
    """Advances the last decode step's plan by one token, which is far cheaper than a new plan."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling
        self._last: _Reusable | None = None

    def plan(
        self, starts: Ints, pages: Ints, tables: Ints, sharing: Sharing | None = None
    ) -> AttentionPlan[Ints]:
        """As `plan_attention` with one query each. The next call may overwrite the result."""
        if self._last and self._last.fits(starts, pages, tables):
            return self._last.advance(pages, tables)
        plan = plan_attention(starts, np.ones_like(starts), pages, tables, self._tiling, sharing)
        self._last = _Reusable(plan, starts, self._tiling)
        return plan


class _Reusable:
    def __init__(self, plan: AttentionPlan[Ints], starts: Ints, tiling: Tiling) -> None:
        self._plan, self._block_size = plan, tiling.block_size
        self._next_starts = starts + 1
        self._items = as_records(plan.items, ITEM)
        self._entries = as_records(plan.entries, ENTRY)
        self._owners = self._entries["token"][self._items["first_entry"]]
        """For each item, a sequence whose page table it can read."""
        self._is_last_piece = self._items["kv_end"] == self._next_starts[self._owners]
        self._reuses_left = _MAX_REUSES
        if tiling.span:  # A last piece may grow only while it stays a subtree.
            last = self._items[self._is_last_piece]
            room = _subtree_ends(last["kv_start"]) - last["kv_end"]
            self._reuses_left = int(room.min(initial=_MAX_REUSES))

    def fits(self, starts: Ints, pages: Ints, tables: Ints) -> bool:
        """Whether the plan can advance to this step.

        It checks the shared pages too, as another sequence of the same length may have taken a row.
        """
        if not self._reuses_left or starts.tobytes() != self._next_starts.tobytes():
            return False
        if len(self._entries) == len(self._items):
            return True  # No item is shared.
        # Page tables that agree on a page agree on all before it.
        sizes = self._items["entries"]
        last_pages = (self._items["kv_end"] - 1) // self._block_size
        of_owners = pages[tables[self._owners] + last_pages].repeat(sizes)
        of_members = pages[tables[self._entries["token"]] + last_pages.repeat(sizes)]
        return np.array_equal(of_owners, of_members)

    def advance(self, pages: Ints, tables: Ints) -> AttentionPlan[Ints]:
        self._reuses_left -= 1
        self._next_starts += 1
        self._items["table"] = tables[self._owners]
        self._items["kv_end"] += self._is_last_piece
        self._entries["position"] += 1
        return self._plan._replace(pages=pages)
