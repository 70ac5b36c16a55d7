"""For a hybrid model: gives each running request a state, and copies states to checkpoints.

The kernel copies a state out after any token of a step, so a checkpoint never ends a chunk.
"""

from dataclasses import dataclass, field
from heapq import nlargest

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import TOKEN_BYTES, PartialMatch, common_length
from klpm.engine.cache.states import HybridCache
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling import checkpointing
from klpm.engine.scheduling.checkpointing import Checkpointer, Running
from klpm.engine.scheduling.request import Request, State
from klpm.engine.scheduling.step import StateOrders, Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.kernels.arithmetic import ceil_div

_AMPLE_STATES = 128


def default_states(memory: int, state_size: int) -> int:
    """Gives states a quarter of the cache's memory, or down to an eighth once they are ample.

    Running requests need the first states. A large memory is mostly filled by long conversations,
    each of which needs only a few.
    """
    most = memory // state_size
    return max(1, most // 8, min(most // 4, _AMPLE_STATES))


@dataclass(eq=False, slots=True, kw_only=True)
class _WithState(Running):
    state: int
    last_grid_point: int
    in_reply: list[tuple[int, int]] = field(default_factory=list)
    """Tokens and states. They become checkpoints when the reply's pages enter the tree."""


class RecurrentStates(Checkpointer):
    """A quarter of the states is never a running request's own, so a request can always start.

    Drafts and replies borrow from that quarter, and checkpoints take whatever is left.
    """

    cache: HybridCache

    def __init__(self, num_states: int) -> None:
        super().__init__()
        self._num_states, self._to_lend = num_states, ceil_div(num_states - 1, 4)
        self.most_running = num_states - self._to_lend
        self.running: dict[Request, _WithState] = {}
        self._drafted: dict[Request, list[int]] = {}
        """The states after each token of a draft."""
        self._lent_to_replies = 0

    def new_cache(self, options: SchedulerOptions, num_pages: int) -> PrefixCache:
        spares = options.eviction == "queue"
        self.cache = HybridCache(num_pages, options.block_size, spares, self._num_states)
        return self.cache

    def must_wait(self, request: Request) -> bool:
        cache = self.cache
        if not cache.unwritten or request.state is State.PREFILLING:
            return False
        if not (request.lease or cache.available_states):
            return True
        deepest = next(cache.checkpoints_in(request.reusable_to_the_token()), None)
        progress = request.computed if request.lease else 0
        return deepest is not None and deepest.rank is None and deepest.tokens > progress

    def resume(self, request: Request, match: PartialMatch, step: Step) -> PartialMatch:
        assert request.lease is not None
        cache, node = self.cache, request.lease.node
        shared = node.end * request.block_size
        following = request.reusable_in_page(node.end).tokens
        tails = (common_length(tail, following) // TOKEN_BYTES for tail in node.checkpoints or ())
        matched = max(match.tokens, shared + max(tails, default=0))
        source = self._use_checkpoints(request)
        state = cache.take_state(even_wanted=True)  # This may evict the source. It is read first.
        assert state is not None
        self.running[request] = _WithState(
            state=state,
            stored_from=shared,
            matched=matched,
            is_counted=request.most_computed > 0,
            last_grid_point=matched,
        )
        if source is None:
            return PartialMatch(page=0, tokens=0)
        if source.state != state:
            step.orders().copy(source.state, state)
        return PartialMatch(source.page, source.tokens)

    def take_checkpoints(
        self, request: Request, start: int, step: Step, queue: WaitingQueue
    ) -> None:
        assert request.lease is not None
        own, end = self.running[request], request.computed
        own.last_grid_point, places = end, self._places_in_chunk(request, own, start, queue)
        best = nlargest(self.cache.available_states, places, key=lambda place: place[1].chance)
        for tokens, kind in sorted(best):
            key, page = request.key_to_the_token(tokens), _last_page(request, tokens)
            if checkpoint := self.cache.reserve(key, page, kind, request.lease.node):
                row = step.num_tokens - 1 - (end - tokens)
                step.orders().copy_after(row, checkpoint.state)

    def release(self, request: Request) -> None:
        assert request.lease is not None
        cache, own = self.cache, self.running.pop(request)
        kept = [(tokens, state, checkpointing.GRID) for tokens, state in own.in_reply]
        kept.append((request.computed, own.state, checkpointing.RELEASED[request.state]))
        cache.release(request.lease, request.key(request.computed))
        for tokens, state, kind in kept:
            key = request.key_to_the_token(min(tokens, request.computed))  # 0 after an error.
            cache.keep(key, state, _last_page(request, tokens), kind)
        cache.trim(request.lease.node)
        self._lent_to_replies -= len(own.in_reply)

    def room_for_draft(self, request: Request, count: int) -> int:
        lent = self._lent_to_replies + sum(map(len, self._drafted.values()))
        taken = (self.cache.take_state() for _ in range(min(count, self._to_lend - lent)))
        states = [state for state in taken if state is not None]
        if states:
            self._drafted[request] = states
        return len(states)

    def accept_draft(self, request: Request, accepted: int) -> None:
        states = self._drafted.pop(request)
        if accepted and request in self.running:
            own = self.running[request]
            own.state, states[accepted - 1] = states[accepted - 1], own.state
        self.cache.states.give_back(states)

    def end_step(self, step: Step) -> None:
        orders = step.orders()
        for request, start in zip(step.requests, step.starts, strict=True):
            own = self.running[request]
            orders.states.append(own.state)
            orders.stored_from.append(own.stored_from)
            if start >= own.last_grid_point + checkpointing.GRID_TOKENS and request.cacheable:
                self._copy_in_reply(own, start, orders)
        if self._drafted:
            self._copy_in_drafts(step, orders)
        for source, target in self.cache.end_step():
            step.copy_page(source, target)

    def check(self) -> None:
        held = [state for states in self._drafted.values() for state in states]
        for own in self.running.values():
            held += [own.state, *(state for _, state in own.in_reply)]
        self.cache.check_states(held)

    def _copy_in_drafts(self, step: Step, orders: StateOrders) -> None:
        """Copies out each row but the last. Until the commit, a request has the first copy."""
        held, self._drafted = self._drafted, {}
        for request, first_row, draft in step.drafts:
            if draft:
                own, states = self.running[request], [held[request].pop() for _ in draft]
                for row, state in enumerate(states, first_row):
                    orders.copy_after(row, state)
                own.state, *self._drafted[request] = *states, own.state
        for unused in held.values():  # Pages ran out first.
            self.cache.states.give_back(unused)

    def _copy_in_reply(self, own: _WithState, tokens: int, orders: StateOrders) -> None:
        """Replies get half of what is lent. After that, one gives up its oldest for its newest."""
        own.last_grid_point, state = tokens, None
        lent = self._lent_to_replies + sum(map(len, self._drafted.values()))
        if self._lent_to_replies < self._to_lend // 2 and lent < self._to_lend:
            state = self.cache.take_state(checkpointing.NEAR_TIP.chance * checkpointing.GRID_TOKENS)
        if state is not None:
            self._lent_to_replies += 1
        elif own.in_reply:
            _, state = own.in_reply.pop(0)
        else:
            return
        own.in_reply.append((tokens, state))
        orders.copy(own.state, state)


def _last_page(request: Request, tokens: int) -> int:
    return request.pages[(tokens - 1) // request.block_size]
