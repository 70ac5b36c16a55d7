"""The tiers of a hybrid model, for which stored pages are of use only up to a stored checkpoint.

To the ledger and the mover, the pieces of a state are pages. Their numbers follow the pool's.
"""

from collections.abc import Iterator
from itertools import chain, islice, takewhile
from typing import NamedTuple
from weakref import WeakKeyDictionary

from klpm.engine.cache.checkpoints import Checkpoint, Kind
from klpm.engine.cache.radix_tree import TOKEN_BYTES, Key, Node
from klpm.engine.scheduling.extensions import States
from klpm.engine.scheduling.policies import Policy
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.states import RecurrentStates
from klpm.engine.scheduling.step import Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.engine.tiers import page_hashes
from klpm.engine.tiers.ledger import Ledger
from klpm.engine.tiers.prefetching import Prefetcher

_LEAST_GAIN_IN_PAGES = 4
"""A checkpoint is not stored if it is nearer than this to a stored one. Each is a large write."""
_RESTORED = Kind(chance=0.5, is_tip=True)


class _Stored(NamedTuple):
    """A checkpoint in the tiers."""

    tokens: int
    digest: bytes
    tail: bytes


class HybridPrefetcher(Prefetcher):
    def __init__(self, ledger: Ledger, checkpointer: RecurrentStates, state_pages: int) -> None:
        """A state is as large as `state_pages` pages."""
        super().__init__(ledger)
        self._checkpointer, self._state_pages = checkpointer, state_pages
        self._size = ledger.sizes.block_size
        self._unsaved: dict[Checkpoint, None] = {}
        self._deepest: WeakKeyDictionary[Request, _Stored | None] = WeakKeyDictionary()
        self._looked_up_for: WeakKeyDictionary[Request, int] = WeakKeyDictionary()
        """The number of the lease for which `_deepest` was last brought up to date."""

    def attach(self, states: States, queue: WaitingQueue, policy: Policy) -> None:
        super().attach(states, queue, policy)
        self._checkpointer.cache.on_worth_storing = self._unsaved.setdefault

    def look_up(self, request: Request) -> None:
        stored = self._find(request.reusable_to_the_token())
        self._deepest[request] = stored[-1] if stored else None
        self._mark_checkpoints(self._queue.ends[request], stored)

    def begin_step(self) -> None:
        for checkpoint in self._unsaved:
            if checkpoint.rank and not checkpoint.is_stored:
                self._save(checkpoint)
        self._unsaved.clear()
        super().begin_step()

    def restore(self, request: Request, step: Step) -> bool:
        """Restores pages as they come, and then the whole state in one step."""
        if self._looked_up_for.get(request) != request.lease_number:
            self._looked_up_for[request] = request.lease_number
            found = self._find(request.reusable_to_the_token())
            self._deepest[request] = found[-1] if found else None
        stored, ledger = self._deepest[request], self._ledger
        own = self._checkpointer.running[request]
        has_pages = max(own.stored_from, request.computed) // self._size
        if stored is None or self._worth(stored, request.computed, has_pages) <= 0:
            return False
        has_pages = self._restore_pages(request, stored, has_pages, step)
        missing = self._hashes_needed(request, stored, has_pages, ledger.sizes.most_in_transit)
        if not all(map(ledger.holds, missing)):
            self._deepest[request] = None
            return False
        if has_pages < stored.tokens // self._size or not all(map(ledger.can_restore, missing)):
            ledger.read(missing)
            return True
        self._restore_state(request, stored, step)
        return False

    def has_orders(self) -> bool:
        return bool(self._unsaved) or super().has_orders()

    def clear(self) -> None:
        self._unsaved.clear()
        for node in self._cache.tree:
            for checkpoint in (node.checkpoints or {}).values():
                checkpoint.is_stored = False
        super().clear()

    def _save(self, checkpoint: Checkpoint) -> None:
        ledger, path = self._ledger, list(checkpoint.node.path())[::-1]
        salt = path[1].first_page[: -self._cache.tree.page_bytes]
        key = Key(b"".join(node.tokens for node in path), salt)
        digest = page_hashes.digest_of(key, self._size, checkpoint.node.end)
        stored = _Stored(checkpoint.tokens, digest, checkpoint.tail)
        earlier = self._checkpointer.cache.checkpoints_before(checkpoint)
        before = next((each.tokens for each in earlier if each.is_stored), 0)
        gain = self._worth(stored, before, has_pages=before // self._size)
        if gain < _LEAST_GAIN_IN_PAGES or not ledger.can_save(1 + self._state_pages):
            return
        pages = [checkpoint.page, *self._pages_of(checkpoint.state)]
        for page, piece in zip(pages, self._pieces(stored), strict=True):
            ledger.save_page(page, piece)
        checkpoint.is_stored = True
        self._set_worth(checkpoint.node, min(checkpoint.node.end, self._worth(stored)))

    def _find(self, key: Key) -> list[_Stored]:
        """The checkpoints of `key` that are stored with all their pages. The deepest is last."""
        ledger, page_bytes = self._ledger, self._size * TOKEN_BYTES
        num_pages, _ = ledger.look_up(key)
        # Each hash begins with the digest of the pages before it.
        hashes = islice(page_hashes.hashes_of(key, self._size), 1, num_pages)
        digests = [page_hash[: page_hashes.DIGEST_BYTES] for page_hash in hashes]
        digests += [page_hashes.digest_of(key, self._size, num_pages)] if num_pages else []
        found = set()
        for depth, digest in enumerate(digests, start=1):
            for piece in ledger.hashes_from(page_hashes.first_piece_after(digest)):
                tail = page_hashes.tail_in(piece)
                if key.tokens.startswith(tail, depth * page_bytes):
                    found.add(_Stored(depth * self._size + len(tail) // TOKEN_BYTES, digest, tail))
        whole = sorted(each for each in found if all(map(ledger.holds, self._pieces(each))))
        for piece in self._pieces(whole[-1]) if whole else ():
            ledger.touch(piece)
        return whole

    def _mark(self, end: Node, key: Key) -> None:
        """Does nothing, since pages alone are worth nothing. `_save` marks a checkpoint's node."""

    def _mark_checkpoints(self, end: Node, stored: list[_Stored]) -> None:
        for node in end.path():
            own = [each for each in stored if node.start < each.tokens // self._size <= node.end]
            self._set_worth(node, max(0, min(node.end, self._worth(own[-1]))) if own else 0)

    def _read_ahead(self, request: Request, cached_tokens: int, most_pages: int) -> int:
        stored, has_pages = self._deepest.get(request), cached_tokens // self._size
        in_pool = next(
            self._checkpointer.cache.checkpoints_in(request.reusable_to_the_token()), None
        )
        if stored is None or self._worth(stored, in_pool.tokens if in_pool else 0, has_pages) <= 0:
            return 0
        needed = self._hashes_needed(request, stored, has_pages, most_pages)
        self._ledger.read(needed)
        return len(needed)

    def _worth(self, stored: _Stored, computed: int = 0, has_pages: int = 0) -> float:
        """The pages of computing that it saves after `computed` tokens, less the time to load."""
        to_load = max(0, stored.tokens // self._size - has_pages) + 1 + self._state_pages
        (first_piece,) = page_hashes.piece_hashes(stored.digest, stored.tail, self._size, 1)
        return (stored.tokens - computed) / self._size - to_load * self._ledger.cost_of(first_piece)

    def _restore_pages(self, request: Request, stored: _Stored, has_pages: int, step: Step) -> int:
        """Returns how many pages the request has then."""
        assert request.lease is not None
        ledger, end = self._ledger, has_pages
        for page_hash in takewhile(ledger.can_restore, self._page_hashes(request, stored, end)):
            ledger.restore_page(request.pages[end], page_hash)
            end += 1
        if end > has_pages:
            step.unwritten_pages.update(request.pages[has_pages:end])
            self._checkpointer.running[request].stored_from = end * self._size
            self._cache.publish(request.lease, request.key(end * self._size))
        return end

    def _restore_state(self, request: Request, stored: _Stored, step: Step) -> None:
        """Also restores a copy as a checkpoint in the pool, so that siblings need not load it."""
        assert request.lease is not None
        ledger, own = self._ledger, self._checkpointer.running[request]
        tail_piece, *pieces = self._pieces(stored)
        last_page = request.pages[(stored.tokens - 1) // self._size]
        if stored.tail and stored.tokens > own.stored_from:
            ledger.restore_page(last_page, tail_piece)
            step.unwritten_pages.add(last_page)
        tiers = [
            ledger.restore_page(*pair)
            for pair in zip(self._pages_of(own.state), pieces, strict=True)
        ]
        tiers[0].hit_tokens += stored.tokens - request.computed
        request.computed = stored.tokens
        key, leased = request.key_to_the_token(stored.tokens), request.lease.node
        if checkpoint := self._checkpointer.cache.reserve(key, last_page, _RESTORED, leased):
            checkpoint.is_stored = True
            for page, piece in zip(self._pages_of(checkpoint.state), pieces, strict=True):
                ledger.restore_page(page, piece)

    def _hashes_needed(
        self, request: Request, stored: _Stored, has_pages: int, most: int
    ) -> list[bytes]:
        pages = self._page_hashes(request, stored, has_pages)
        return list(islice(chain(pages, self._pieces(stored)), most))

    def _page_hashes(self, request: Request, stored: _Stored, first_page: int) -> Iterator[bytes]:
        return page_hashes.hashes_of(request.key(stored.tokens), self._size, first_page)

    def _pieces(self, stored: _Stored) -> list[bytes]:
        count = 1 + self._state_pages
        return page_hashes.piece_hashes(stored.digest, stored.tail, self._size, count)

    def _pages_of(self, state: int) -> range:
        cache = self._checkpointer.cache
        first = cache.pool.size + cache.states.size + state * self._state_pages
        return range(first, first + self._state_pages)
