import itertools
import random

import numpy as np
import pytest
import torch

from klpm.kernels.attention.groups import MAX_LEVELS, find_groups, sharing_of_tables
from klpm.kernels.attention.plan import AttentionPlan, DecodePlanner, Tiling, plan_attention
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import KernelConfig, Parts
from klpm.kernels.records import ITEM, as_records


def flatten(tables):
    lengths = np.array([len(table) for table in tables])
    return np.concatenate(tables).astype(np.int32), lengths.cumsum() - lengths


def check(plan, tables, starts, counts, tiling):
    pages, size = plan.pages, tiling.block_size
    entries = plan.entries.reshape(-1, 3)
    met, parts = [[] for _ in range(sum(counts))], {}
    for first, count, table, start, end in plan.items.reshape(-1, 5):
        assert 0 < count <= tiling.tile_tokens and start % size == 0 and start < end
        for token, position, part in entries[first : first + count]:
            met[token] += [
                (i, pages[table + i // size]) for i in range(start, min(end, position + 1))
            ]
            parts.setdefault(token, []).append(part)
    assert [sorted(keys) for keys in met] == [
        [(i, table[i // size]) for i in range(position + 1)]
        for table, start, count in zip(tables, starts, counts, strict=True)
        for position in range(start, start + count)
    ]
    merges = {
        token: list(range(first, first + n)) for token, first, n in plan.merges.reshape(-1, 3)
    }
    assert all(sorted(own) == merges.get(token, [-1]) for token, own in parts.items())
    assert plan.counts[0] <= tiling.max_items(sum(counts))
    assert len(entries) <= tiling.max_entries(sum(counts))


@pytest.mark.parametrize("seed", range(60))
def test_each_query_meets_each_of_its_keys_exactly_once(seed):
    rng = random.Random(seed)
    size = rng.choice([1, 4, 16])
    tiling = Tiling(
        size,
        tile_tokens=rng.choice([1, 4, 64]),
        parallel_items=rng.choice([1, 5, 50]),
        min_split=size,
        part_cost=rng.choice([0, 4]),
        wide_from=rng.choice([1, 2, 5]),
    )
    names, tables, starts, counts = {}, [], [], []
    for index in range(rng.randint(1, 20)):
        path = [rng.random() < 0.2 for _ in range(rng.randint(0, 12))]
        count, start = rng.choice([0, 1, 1, 1, 3, 30]), rng.randint(0, (len(path) + 1) * size)
        path += [f"own {index}"] * (2 + count)
        tables.append(
            [names.setdefault(tuple(path[: i + 1]), len(names)) for i in range(len(path))]
        )
        starts.append(start)
        counts.append(count)
    pages, offsets = flatten(tables)
    starts, counts = np.array(starts), np.array(counts)
    # The tree also knows of shared pages that this step writes, which no group may read.
    of_the_tree = sharing_of_tables(pages, offsets, np.array([len(table) for table in tables]))
    for sharing in (None, of_the_tree):
        plan = plan_attention(starts, counts, pages, offsets, tiling, sharing)
        check(plan, tables, starts, counts, tiling)


@pytest.mark.parametrize("seed", range(20))
def test_a_decode_plan_stays_right_as_sequences_grow_and_are_replaced(seed):
    rng, fresh = random.Random(seed), itertools.count(100)
    tiling = Tiling(4, rng.choice([2, 16]), rng.choice([1, 20]), 4, 0)
    planner = DecodePlanner(tiling)

    def new_table(length):
        shared = rng.choice([[], [0, 1], [0, 1, 2, 3], [4, 5, 6]])
        return shared + [next(fresh) for _ in range(length - len(shared))]

    starts = [rng.randint(16, 30) for _ in range(6)]
    tables = [new_table(start // 4 + 1) for start in starts]
    for _ in range(30):
        pages, offsets = flatten(tables)
        plan = planner.plan(np.array(starts), pages, offsets)
        check(plan, tables, starts, [1] * 6, tiling)
        starts = [start + 1 for start in starts]
        for row, start in enumerate(starts):
            tables[row] += [next(fresh)] * (start % 4 == 0)
            if rng.random() < 0.05:
                tables[row] = new_table(len(tables[row]))


def groups_of(tables, counts=None):
    pages, offsets = flatten(tables)
    lengths = np.array([len(table) for table in tables])
    counts = np.array(counts or [1] * len(tables))
    found = find_groups(sharing_of_tables(pages, offsets, lengths), lengths, counts, 16, 2)
    if found is None:
        return []
    columns = found.first_members, found.queries, found.first_pages, found.end_pages
    return sorted(
        (sorted(found.members[first : first + queries].tolist()), first_page, end_page)
        for first, queries, first_page, end_page in zip(*columns, strict=True)
    )


def test_groups_nest_no_deeper_than_the_bounds_allow_for():
    tables = [list(range(10 * depth)) for depth in (1, 2, 3, 4, 5, 5)]
    assert [end for _, _, end in groups_of(tables)] == [10, 20, 30, 40, 50][:MAX_LEVELS]


def test_groups_nest_and_several_fit_in_a_batch():
    system, alice, bob, other = (list(range(first, first + 10)) for first in (0, 10, 20, 30))
    tables = [system + alice, other, system + bob, system + alice, [99], system + bob, other]
    assert groups_of(tables) == [
        ([0, 2, 3, 5], 0, 10),
        ([0, 3], 10, 20),
        ([1, 6], 0, 10),
        ([2, 5], 10, 20),
    ]


def test_a_prefix_too_short_to_pay_joins_the_groups_below_it():
    alice, bob = [0, *range(10, 19)], [0, *range(20, 29)]
    assert groups_of([alice, bob, alice, bob]) == [([0, 2], 0, 10), ([1, 3], 0, 10)]


def test_requests_that_fill_their_own_tiles_are_not_grouped():
    assert groups_of([list(range(100))] * 2, counts=[15, 15]) == []


@pytest.mark.parametrize(
    ("starts", "counts"),
    [
        ([16_384] + [2048] * 64, [30] + [1] * 64),
        ([32_768, 4096], [1, 2048]),
        ([32_768, 0], [1, 512]),
    ],
    ids=["30 tokens on 16k beside 64 decodes", "32k beside a long chunk", "32k beside a short one"],
)
def test_each_attention_launch_has_work_for_every_multiprocessor_of_an_h100(starts, counts):
    """With Llama-3.1-8B's heads. Programs are counted from the real launches, as `attend` loops."""
    config = KernelConfig(torch.device("cpu"), torch.bfloat16, 32, 8, 128, block_size=16)
    launches = []

    def note(name, grid, **arguments):
        if name == "attend":
            launches.append((grid, arguments["MIN_TOKENS"], arguments["ROWS"] // config.group))

    backend = TritonBackend(config, (TARGETS["sm_90"], note))
    starts, counts = np.array(starts), np.array(counts)
    sizes = (starts + counts) // 16 + 1
    tables = sizes.cumsum() - sizes
    plan = plan_attention(starts, counts, np.arange(sizes.sum()), tables, backend.tiling)
    queries = torch.empty(counts.sum(), 32 * 128, dtype=torch.bfloat16)
    on_device = AttentionPlan(*map(torch.from_numpy, plan))
    backend.attention(queries, backend.new_cache(1), on_device, Parts.allocate(1, config), queries)

    tokens = as_records(plan.items, ITEM)["entries"]
    assert len(launches) == 2
    for (kv_heads, programs), fewest, most in launches:
        taken = np.flatnonzero((fewest <= tokens) & (tokens <= most))
        assert kv_heads * len(set(taken % programs)) >= 132
    assert len(tokens) <= backend.tiling.max_items(counts.sum())
    assert tokens.sum() <= backend.tiling.max_entries(counts.sum())
