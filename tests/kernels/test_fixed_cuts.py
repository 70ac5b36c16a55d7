"""Plans that split a lone sequence's keys at fixed positions."""

import random

import numpy as np
import pytest

from klpm.kernels.attention.plan import DecodePlanner, Tiling, plan_attention
from klpm.kernels.records import ENTRY, ITEM, as_records

TABLES = np.array([0])


def pieces_by_position(plan):
    """The ranges of keys that each query reads, without the empty ones."""
    entries, pieces = as_records(plan.entries, ENTRY), {}
    for item in as_records(plan.items, ITEM):
        first = item["first_entry"]
        for position in entries["position"][first : first + item["entries"]].tolist():
            start, end = int(item["kv_start"]), min(int(item["kv_end"]), position + 1)
            if start < end:
                pieces.setdefault(position, []).append((start, end))
    return {position: sorted(own) for position, own in pieces.items()}


@pytest.mark.parametrize("seed", range(30))
def test_a_query_reads_each_key_once_in_the_same_pieces_with_or_without_a_draft(seed):
    rng = random.Random(seed)
    tiling = Tiling(
        block_size=rng.choice([1, 16, 48]),
        tile_tokens=rng.choice([1, 4, 64]),
        parallel_items=rng.choice([1, 3, 8, 50]),
        has_fixed_cuts=True,
    )
    count = rng.choice([2, 9, 32])
    start = rng.choice([256, 512, 4096, 2**20]) - rng.randint(1, count)
    pages = np.arange((start + count) // tiling.block_size + 1, dtype=np.int32)
    plan = plan_attention(np.array([start]), np.array([count]), pages, TABLES, tiling)
    assert len(as_records(plan.items, ITEM)) <= tiling.max_items(count)
    assert len(as_records(plan.entries, ENTRY)) <= tiling.max_entries(count)

    drafted, planner = pieces_by_position(plan), DecodePlanner(tiling)
    for position in range(start, start + count):
        starts, ends = zip(*drafted[position], strict=True)
        assert (*starts, position + 1) == (0, *ends)
        assert all(cut % tiling.block_size == 0 for cut in starts)
        alone = planner.plan(np.array([position]), pages, TABLES)
        assert pieces_by_position(alone) == {position: drafted[position]}
        assert len(as_records(alone.items, ITEM)) <= tiling.max_items(1)
