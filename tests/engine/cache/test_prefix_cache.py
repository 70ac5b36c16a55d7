import random
from array import array

import pytest

from klpm.engine.cache.page_pool import PagePool
from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import Key


def key(tokens):
    return Key(array("i", tokens).tobytes())


def run(cache, tokens):
    lease = cache.lease(key(tokens))
    lease.pages.fromlist(cache.take(len(tokens) - len(lease.pages)))
    cache.release(lease, key(tokens))


@pytest.mark.parametrize("seed", range(20))
def test_eviction_equals_a_plain_lru_of_pages_whatever_is_looked_up(seed):
    rng, cache, recent = random.Random(seed), PrefixCache(20, block_size=1), []
    for _ in range(200):
        tokens = tuple(int(rng.random() < 0.3) for _ in range(rng.randint(1, 9)))
        prefixes = [tokens[:length] for length in range(len(tokens), 0, -1)]
        shape = len(list(cache.tree))
        assert cache.tree.match(key(tokens))[1] == sum(prefix in recent for prefix in prefixes)
        assert cache.fits(key(tokens), 20) and not cache.fits(key(tokens), 21)
        assert len(list(cache.tree)) == shape
        if rng.random() < 0.6:
            run(cache, tokens)
            recent = ([page for page in recent if page not in prefixes] + prefixes)[-20:]


def test_a_tree_deeper_than_the_python_stack():
    cache = PrefixCache(2000, block_size=1)
    for length in range(1, 2001):
        run(cache, range(length))
    assert len(list(cache.tree)) == 2001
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


DAMAGE = {
    "a lost page": lambda cache, lease: cache.pool.take(1),
    "a page that is both free and cached": lambda cache, lease: cache.pool.give_back([0]),
    "a page with two owners": lambda cache, lease: lease.pages.append(lease.pages[0]),
    "a table that leaves its path": lambda cache, lease: lease.pages.reverse(),
    "a lock with no lease": lambda cache, lease: setattr(lease.node, "locks", 2),
    "a wrong count": lambda cache, lease: setattr(cache, "evictable", 0),
    "an unlisted child": lambda cache, lease: lease.node.cached_children.clear(),
    "a short edge": lambda cache, lease: setattr(lease.node, "tokens", b""),
    "a wrong first page": lambda cache, lease: setattr(lease.node, "first_page", b""),
    "a waiter off the path": lambda cache, lease: lease.node.waiters.append(0),
    "a path for nobody": lambda cache, lease: cache.tree.extend(cache.tree.root, key([9])),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_check_notices_each_broken_invariant(damage):
    cache = PrefixCache(8, block_size=1)
    run(cache, [1, 2, 3, 4])
    lease = cache.lease(key([1, 2, 7]))
    cache.check([lease])
    DAMAGE[damage](cache, lease)
    with pytest.raises(AssertionError):
        cache.check([lease])
