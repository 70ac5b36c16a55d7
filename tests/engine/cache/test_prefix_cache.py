import random
from array import array

import pytest

from klpm.engine.cache.page_pool import PagePool
from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import Key
from support.scheduling import nodes


def key(tokens):
    return Key(array("i", tokens).tobytes())


def run(cache, tokens):
    lease = cache.lease(key(tokens))
    cache.grow(lease, len(tokens) - len(lease.pages))
    cache.release(lease, key(tokens))


@pytest.mark.parametrize("seed", range(20))
def test_eviction_equals_a_plain_lru_of_pages_whatever_is_looked_up(seed):
    rng, cache, recent = random.Random(seed), PrefixCache(20, block_size=1), []
    for _ in range(200):
        tokens = tuple(int(rng.random() < 0.3) for _ in range(rng.randint(1, 9)))
        prefixes = [tokens[:length] for length in range(len(tokens), 0, -1)]
        shape = len(list(nodes(cache.tree)))
        assert cache.tree.match(key(tokens))[1] == sum(prefix in recent for prefix in prefixes)
        assert cache.fits(key(tokens), 20) and not cache.fits(key(tokens), 21)
        assert len(list(nodes(cache.tree))) == shape
        if rng.random() < 0.6:
            run(cache, tokens)
            recent = ([page for page in recent if page not in prefixes] + prefixes)[-20:]


def test_a_tree_deeper_than_the_python_stack():
    cache = PrefixCache(2000, block_size=1)
    for length in range(1, 2001):
        run(cache, range(length))
    assert len(list(nodes(cache.tree))) == 2001
    assert cache.tree.match(key(range(3000)))[1] == 2000
    cache.evict(cache.evictable)
    assert cache.pool.free == 2000 and not cache.tree.root.children


def test_the_pool_notices_a_double_free_and_an_overdraft():
    pool = PagePool(3)
    pages = pool.take(2)
    pool.give_back(pages)
    with pytest.raises(RuntimeError, match="twice"):
        pool.give_back(pages)
    with pytest.raises(RuntimeError, match="3 are free"):
        pool.take(4)
