"""Plans for a backend that joins spans as a binary tree: every item must be a subtree."""

import random

import numpy as np
import pytest

from klpm.kernels.attention.plan import DecodePlanner, Tiling, plan_attention
from klpm.kernels.records import ENTRY, ITEM, as_records

SPAN = 256


def random_batch(rng, block_size, longest):
    """Returns starts, page tables end to end, and where each begins. Prefixes nest at random."""
    tables, fresh = [], iter(range(10**9))
    for _ in range(rng.choice([1, 2, 12])):
        parent = rng.choice(tables[-2:]) if tables else []
        shared = parent[: rng.randint(len(parent) // 2, len(parent))]
        tables.append(shared + [next(fresh) for _ in range(rng.randint(1, longest // block_size))])
    starts = np.array([len(table) * block_size + rng.randrange(block_size) for table in tables])
    tables = [table + [next(fresh) for _ in range(200 // block_size + 2)] for table in tables]
    lengths = np.array([len(table) for table in tables])
    return starts, np.concatenate(tables).astype(np.int32), lengths.cumsum() - lengths


def subtrees(start, size, end):
    """The plain definition: the nodes of a binary tree, cut short at the token's end."""
    if start < end:
        yield start, min(start + size, end)
        if size > SPAN:
            yield from subtrees(start, size // 2, end)
            yield from subtrees(start + size // 2, size // 2, end)


def assert_subtrees_in_order(plan, tiling, tokens):
    entries, items, pieces = as_records(plan.entries, ENTRY), as_records(plan.items, ITEM), {}
    assert len(items) <= tiling.max_items(tokens) and len(entries) <= tiling.max_entries(tokens)
    for item in items:
        for token, position, part in entries[item["first_entry"] :][: item["entries"]].tolist():
            piece = int(item["kv_start"]), min(int(item["kv_end"]), position + 1)
            pieces.setdefault((token, position), []).append((part, piece))
    assert len(pieces) == tokens
    for (_, position), own in pieces.items():
        ranges = [(start, end) for _, (start, end) in sorted(own) if start < end]
        starts, ends = zip(*ranges, strict=True)
        assert (*starts, position + 1) == (0, *ends)
        assert set(ranges) <= set(subtrees(0, 2**20, position + 1))


@pytest.mark.parametrize("seed", range(40))
def test_each_query_reads_each_key_once_in_subtrees(seed):
    rng = random.Random(seed)
    tiling = Tiling(
        block_size=rng.choice([16, 48, 512]),
        tile_tokens=rng.choice([1, 4, 64]),
        parallel_items=rng.choice([1, 3, 8, 200]),
        span=SPAN,
    )
    starts, pages, tables = random_batch(rng, tiling.block_size, rng.choice([600, 5000]))
    counts = np.array([rng.choice([1, 1, 3, 70]) for _ in starts])
    plan = plan_attention(starts, counts, pages, tables, tiling)
    assert_subtrees_in_order(plan, tiling, counts.sum())
    planner = DecodePlanner(tiling)
    for step in range(70):
        assert_subtrees_in_order(planner.plan(starts + step, pages, tables), tiling, len(starts))


def test_groups_that_would_need_too_many_subtrees_are_dropped():
    """Each of 40 chunks of 40 tokens would have 11 parts, on a prefix of 511 spans."""
    tiling, spans = Tiling(SPAN, tile_tokens=192, span=SPAN), 511
    pages = np.array(
        [[*range(spans), *range(own, own + 600)] for own in range(10**3, 41_000, 10**3)]
    )
    starts, tables = np.full(40, (spans + 300) * SPAN), np.arange(40) * pages.shape[1]
    plan = plan_attention(starts, np.full(40, 40), pages.ravel(), tables, tiling)
    assert_subtrees_in_order(plan, tiling, 1600)


def test_a_group_reads_the_whole_spans_of_its_prefix_once():
    prefix, tiling = 7 * SPAN + 48, Tiling(16, tile_tokens=48, parallel_items=4, span=SPAN)
    pages = np.array([[*range(prefix // 16), 1000 + own] for own in range(32)], np.int32)
    starts, tables = np.full(32, prefix + 5), np.arange(32) * pages.shape[1]
    plan = plan_attention(starts, np.ones(32, int), pages.ravel(), tables, tiling)
    items = as_records(plan.items, ITEM)
    assert (items["kv_end"] - items["kv_start"]).sum() == 7 * SPAN + 32 * (48 + 6)
