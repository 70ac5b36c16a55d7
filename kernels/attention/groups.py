"""Finds the groups of cascade attention: sequences that read their shared pages together."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from klpm.kernels.arithmetic import Ints, ceil_div

MAX_LEVELS = 3
"""Most groups that one sequence belongs to, such as system prompt, user and document."""
_ENDLESS = np.iinfo(np.int32).max


class Sharing(NamedTuple):
    """The part of the radix tree that some sequences pass through, as a depth-first walk sees it.

    The sequences below any node are neighbours in `order`.
    """

    order: Ints
    depths: Ints
    """How many leading pages each has in common with the one before it. The first has none."""

    def only(self, is_kept: NDArray[np.bool_]) -> "Sharing":
        """Drops some sequences. `is_kept` has a value for each element of `order`."""
        (places,) = is_kept.nonzero()
        if len(places) == len(is_kept):
            return self
        if not len(places):
            return Sharing(places, places)
        # New neighbours share the least that any two old ones between them did.
        first_links = np.concatenate([[0], places[:-1] + 1])
        depths = np.minimum.reduceat(self.depths[: places[-1] + 1], first_links)
        return Sharing(self.order[places], depths)


class Groups(NamedTuple):
    """Each group is a run of `members`. The last four arrays have one value for each group."""

    members: Ints
    """Indices of sequences. Some may be in no group."""
    covered: Ints
    """For each member, the pages that its groups read for it."""
    first_members: Ints
    queries: Ints
    first_pages: Ints
    end_pages: Ints


def sharing_of_tables(pages: Ints, tables: Ints, lengths: Ints) -> Sharing:
    """Finds a batch's sharing without the tree, by comparing `lengths[i]` pages of table `i`.

    Page tables are paths in the radix tree, so two that agree on a page agree on all before it.
    """
    # Sorted as bytes, tables with a common beginning become neighbours.
    places = zip(tables.tolist(), lengths.tolist(), strict=True)
    keys = [pages[table : table + length].tobytes() for table, length in places]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    tables, lengths = tables[order], lengths[order]

    # Bisects for all neighbours at once. `left + n` is the index of a table's nth page.
    left, right = tables[:-1] - 1, tables[1:] - 1
    limit = np.minimum(lengths[:-1], lengths[1:])
    shared = np.zeros_like(limit)
    for bit in reversed(range(int(lengths.max()).bit_length())):
        trial = np.minimum(shared + (1 << bit), limit)
        shared = np.where(pages[left + trial] == pages[right + trial], trial, shared)
    return Sharing(order, np.concatenate([[0], shared]))


def find_groups(
    sharing: Sharing, shareable: Ints, counts: Ints, tile_tokens: int, part_cost: float
) -> Groups | None:
    """Returns the groups that save work, outer ones first.

    Sequence `i` has `counts[i]` queries, and may share its first `shareable[i]` pages.

    Alone, each member reads the shared pages once. Together they read them once per tile. A group
    must save more than its partial results cost, at `part_cost` page reads per query.
    """
    if sharing.depths.max(initial=0) <= part_cost:
        return None
    may_gain = (counts > 0) & (counts < tile_tokens) & (shareable > part_cost)
    members, depths = sharing.only(may_gain[sharing.order])
    counts, shareable = counts[members], shareable[members]
    depths = np.minimum(depths, shareable, dtype=np.int64)
    depths[1:] = np.minimum(depths[1:], shareable[:-1])

    covered, levels = np.zeros((2, len(members)), np.int64)
    found = []
    # Each turn goes one branching down the tree, in all branches at once. A branch is a run of
    # members, each of which but the first is linked to the one before it.
    is_linked = depths > part_cost
    while is_linked.any():
        (firsts,) = (~is_linked).nonzero()
        sizes = np.concatenate([firsts[1:], [len(members)]]) - firsts
        queries = np.add.reduceat(counts, firsts)
        first_pages = covered[firsts]
        end_pages = np.minimum.reduceat(np.where(is_linked, depths, _ENDLESS), firsts)
        saved_reads = sizes - ceil_div(queries, tile_tokens)
        pays = saved_reads * (end_pages - first_pages) > queries * part_cost
        if pays.any():
            found.append(np.array([firsts, queries, first_pages, end_pages])[:, pays])
            covered = np.where(pays, end_pages, first_pages).repeat(sizes)
            levels += pays.repeat(sizes)
        is_linked &= depths > np.maximum(end_pages.repeat(sizes), covered + part_cost)
        is_linked &= levels < MAX_LEVELS
    if not found:
        return None
    return Groups(members, covered, *np.concatenate(found, axis=1))
