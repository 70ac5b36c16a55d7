"""For a model with sliding windows: keeps each running request's window, and takes checkpoints.

A window checkpoint copies nothing, since it only pins pages. It ends where a page does.
"""

from dataclasses import dataclass

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import PartialMatch
from klpm.engine.cache.windows import WindowCache
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling import checkpointing
from klpm.engine.scheduling.checkpointing import Checkpointer, Running
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step import Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.kernels.arithmetic import ceil_div


def least_window_pages(window: int, token_budget: int, block_size: int) -> int:
    """What one request needs."""
    return _reserved_pages(ceil_div(window - 1, block_size)) + ceil_div(token_budget, block_size)


def _reserved_pages(reach: int) -> int:
    """The window, the page that it ends in, and one more that the step's tokens may begin."""
    return reach + 2


@dataclass(eq=False, slots=True, kw_only=True)
class _WithWindow(Running):
    pinned: range
    """Of the places in its page table."""


class Windows(Checkpointer):
    """Admits only requests whose windows fit together, beside one step's tokens.

    So a window page can always be had, by evicting checkpoints if need be.
    """

    cache: WindowCache

    def __init__(self, window: int, window_pages: int, token_budget: int) -> None:
        super().__init__()
        self._window, self._window_pages, self._token_budget = window, window_pages, token_budget
        self._running: dict[Request, _WithWindow] = {}

    def new_cache(self, options: SchedulerOptions, num_pages: int) -> PrefixCache:
        size, spares = options.block_size, options.eviction == "queue"
        self.cache = WindowCache(num_pages, size, spares, self._window, self._window_pages)
        self._unreserved = self._window_pages - ceil_div(self._token_budget, size)
        return self.cache

    def fits(self, request: Request) -> bool:
        return self._reserved_for(request) <= self._unreserved

    def is_whole(self, page: int) -> bool:
        return bool(self.cache.is_written[page])

    def resume(self, request: Request, match: PartialMatch, step: Step) -> PartialMatch:
        assert request.lease is not None
        cache, shared, size = self.cache, len(request.pages), request.block_size
        self._use_checkpoints(request)
        self._unreserved -= self._reserved_for(request)
        pages = cache.resumable_pages(request.pages)
        own = self._running[request] = _WithWindow(
            stored_from=shared * size,
            matched=match.tokens,
            is_counted=request.most_computed > 0,
            pinned=range(max(0, pages - cache.reach), pages),
        )
        cache.pin(request.pages[own.pinned.start : pages])
        if pages == shared and not request.lease.node.checkpoints:  # Spare pages served it.
            cache.keep(request.key(pages * size), checkpointing.SHARED, request.lease.node)
        if pages == shared and self.is_whole(match.page):
            return match
        return PartialMatch(page=0, tokens=pages * size)

    def skip(self, request: Request, start: int) -> None:
        size = request.block_size
        self._slide(request, request.computed)
        self.cache.fill(request.pages[start // size : request.computed // size])

    def take_checkpoints(
        self, request: Request, start: int, step: Step, queue: WaitingQueue
    ) -> None:
        assert request.lease is not None
        self._extend(request, start, request.computed)
        places = self._places_in_chunk(request, self._running[request], start, queue)
        for tokens, kind in sorted(places):
            # Spare pages serve a prompt that parts near its end, with no second window held.
            if kind.chance != checkpointing.NEAR_TIP.chance:
                self.cache.keep(request.key(tokens), kind, request.lease.node)

    def release(self, request: Request) -> None:
        assert request.lease is not None
        cache, own, end = self.cache, self._running.pop(request), request.computed
        self._unreserved += self._reserved_for(request)
        is_padded = end % request.block_size > 0 and end > own.stored_from
        if is_padded:
            cache.is_written[request.pages[end // request.block_size]] = True
        cache.unpin(request.pages[own.pinned.start : own.pinned.stop])
        key = request.computed_key()
        cache.release(request.lease, key)
        cache.keep(request.key(end), checkpointing.RELEASED[request.state])
        if is_padded:
            cache.keep(key, checkpointing.GRID._replace(least_gain=1), padded=True)
        last, _ = cache.tree.match(key, request.lease.node)
        cache.trim(last if last.end > request.lease.node.end else request.lease.node)

    def accept_draft(self, request: Request, accepted: int) -> None:
        if request in self._running:
            self._extend(request, request.computed, request.computed + accepted)
            self._slide(request, request.computed + accepted)

    def end_step(self, step: Step) -> None:
        """Unpins only now, since this step still reads what its last tokens no longer see."""
        orders, drafts = step.orders(), {each.request: len(each.tokens) for each in step.drafts}
        for request, start in zip(step.requests, step.starts, strict=True):
            orders.stored_from.append(self._running[request].stored_from)
            self._extend(request, start, request.computed, drafts.get(request, 0))
        for request in step.requests:
            if not drafts.get(request):
                self._slide(request, request.computed)

    def send_orders(self, step: Step) -> None:
        if step:  # An empty step does not run.
            orders, changes = step.orders(), self.cache.changes
            orders.mapped_pages, orders.window_pages = list(changes), list(changes.values())
            changes.clear()

    def check(self) -> None:
        running = self._running.items()
        self.cache.check_windows(r.pages[index] for r, own in running for index in own.pinned)

    def _reserved_for(self, request: Request) -> int:
        longest = ceil_div(request.max_length, request.block_size)
        return min(_reserved_pages(self.cache.reach), longest)

    def _extend(self, request: Request, start: int, end: int, drafted: int = 0) -> None:
        """The tokens from `start` to `end` are written, and then a draft."""
        pinned, size = self._running[request].pinned, request.block_size
        if end + drafted > pinned.stop * size:
            self._move_window(request, range(pinned.start, ceil_div(end + drafted, size)))
        if start // size < end // size:
            self.cache.is_written[request.pages[start // size : end // size]] = True

    def _slide(self, request: Request, end: int) -> None:
        size = request.block_size
        wanted = range(max(0, end // size - self.cache.reach), ceil_div(end, size))
        if wanted != self._running[request].pinned or not wanted:  # Empty ranges are all equal.
            self._move_window(request, wanted)

    def _move_window(self, request: Request, new: range) -> None:
        """Its start only ever moves on."""
        own, pages = self._running[request], request.pages
        old, own.pinned = own.pinned, new
        self.cache.unpin(pages[old.start : min(old.stop, new.start)] + pages[new.stop : old.stop])
        self.cache.pin(pages[max(old.stop, new.start) : new.stop])
