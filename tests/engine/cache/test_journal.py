"""A reader of the journal believes what the tree holds."""

import random

import pytest

from klpm.engine.cache.journal import PageJournal
from support.scheduling import Harness

SIZE = 4


def follow(believed, changes):
    for change in changes:
        if change.kind == "cleared":
            believed.clear()
        tokens = tuple(memoryview(change.tokens).cast("i"))
        prefix = believed[change.parent] if change.parent else ()
        for index, page in enumerate(change.hashes):
            if change.kind == "removed":
                del believed[page]
            else:
                assert page not in believed
                believed[page] = prefix + tokens[: (index + 1) * SIZE]


def public_prefixes(tree):
    for node in tree:
        path = list(node.path())[-2::-1]
        if path and len(path[0].first_page) == tree.page_bytes:
            tokens = tuple(memoryview(b"".join(each.tokens for each in path)).cast("i"))
            ends = range((node.start + 1) * SIZE, node.cached_end * SIZE + 1, SIZE)
            yield from (tokens[:end] for end in ends if min(tokens[:end]) >= 0)


@pytest.mark.parametrize(
    "model", [{}, {"overlap": True}, {"states": 8}, {"window": 6, "window_pages": 20}], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_through_evictions_and_resets(model, seed):
    rng, harness = random.Random(seed), Harness(pages=40, budget=16, block_size=SIZE, **model)
    journal, believed, kinds, prompts = PageJournal(harness.cache), {}, set(), [[]]
    for turn in range(400):
        if turn % 100 == 99:
            harness.drain()
        elif rng.random() < 0.2:
            prompts.append(rng.choice(prompts)[: rng.randrange(30)] + rng.choices(range(3), k=9))
            harness.add(prompts[-1], rng.randint(1, 8), salt=rng.choice([b"", b"", b"private"]))
        elif rng.random() < 0.05:
            harness.scheduler.abort(len(harness.replies) - 1)
        if turn % 50 == 49:
            harness.scheduler.reset_prefix_cache()
        harness.step()
        changes = journal.take()
        kinds.update(change.kind for change in changes)
        follow(believed, changes)
        assert sorted(believed.values()) == sorted(public_prefixes(harness.cache.tree))
    assert kinds == {"stored", "removed", "cleared"}
