"""Finds the sequences in a batch that should read their shared pages together.

Private: may change in any release.
"""

from dataclasses import dataclass, field

import numpy as np

from klpm.kernels.arithmetic import Ints, ceil_div

MAX_LEVELS = 3
"""Most groups that one sequence belongs to, such as system prompt, user and document."""


@dataclass(frozen=True)
class Group:
    members: Ints
    first_page: int
    end_page: int


@dataclass
class _Branch:
    """Neighbours in sorted order, from `first` to before `end`, that share `depth` pages."""

    depth: int
    first: int
    end: int = 0
    children: list["_Branch"] = field(default_factory=list)


def find_groups(
    pages: Ints, tables: Ints, shareable: Ints, counts: Ints, tile_tokens: int, part_cost: float
) -> list[Group]:
    """Returns the groups that pay, outer ones first.

    Sequence `i` has `counts[i]` queries and may share `shareable[i]` pages from `pages[tables[i]]`
    on. Page tables are paths in the radix tree, so two that agree on a page agree on all before it.

    Alone, each member reads the shared pages once. Together they read them once per tile. A group
    pays if that saves more than its partial results cost, at `part_cost` page reads per query.
    """
    candidates = np.flatnonzero((counts < tile_tokens) & (shareable > part_cost))
    first_pages = pages[tables[candidates]].tolist()
    if len(set(first_pages)) == len(first_pages):
        return []
    # Sorted as bytes, tables with a common beginning become neighbours.
    raw, size = pages.tobytes(), pages.itemsize
    starts = tables[candidates] * size
    ends = starts + shareable[candidates] * size
    keys = [raw[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
    order = candidates[sorted(range(len(keys)), key=keys.__getitem__)]
    queries_before = [0, *np.cumsum(counts[order]).tolist()]

    groups = []
    root = _branches(_shared_with_next(pages, tables[order], shareable[order]))
    # Each with the pages that the groups above it cover, and the number of those groups.
    pending = [(branch, 0, 0) for branch in root.children]
    while pending:
        branch, covered, level = pending.pop()
        queries = queries_before[branch.end] - queries_before[branch.first]
        members = branch.end - branch.first
        saved_reads = members - ceil_div(queries, tile_tokens)
        if saved_reads * (branch.depth - covered) > queries * part_cost:
            groups.append(Group(order[branch.first : branch.end], covered, branch.depth))
            covered, level = branch.depth, level + 1
        if level < MAX_LEVELS:
            pending.extend((child, covered, level) for child in branch.children)
    return groups


def _shared_with_next(pages: Ints, tables: Ints, lengths: Ints) -> list[int]:
    """How many leading pages each table has in common with the next: one bisection for all."""
    limit = np.minimum(lengths[:-1], lengths[1:])
    # Less one, so that adding a number of pages gives the last of them.
    left, right = tables[:-1] - 1, tables[1:] - 1
    shared = np.zeros_like(limit)
    for bit in reversed(range(int(limit.max()).bit_length())):
        trial = np.minimum(shared + (1 << bit), limit)
        shared = np.where(pages[left + trial] == pages[right + trial], trial, shared)
    return shared.tolist()


def _branches(shared_with_next: list[int]) -> _Branch:
    """Rebuilds the part of the radix tree that the sorted tables pass through."""
    path = [_Branch(depth=0, first=0)]
    for index, depth in enumerate([*shared_with_next, 0]):
        if depth > path[-1].depth:
            path.append(_Branch(depth, index))
        while depth < path[-1].depth:
            closed = path.pop()
            closed.end = index + 1
            if depth > path[-1].depth:
                path.append(_Branch(depth, closed.first))
            path[-1].children.append(closed)
    return path[0]
