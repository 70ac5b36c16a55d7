"""For a hybrid model: gives each running request a state, and decides where checkpoints go.

The kernel copies a state out after any token of a step, so a checkpoint never ends a chunk.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from heapq import nlargest
from itertools import filterfalse, islice

from klpm.engine.cache.checkpoints import Checkpoint, HybridCache, Kind
from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import TOKEN_BYTES, Node, PartialMatch, common_length
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import StateStats
from klpm.engine.scheduling.extensions import States
from klpm.engine.scheduling.request import Request, State
from klpm.engine.scheduling.step import StateOrders, Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.kernels.arithmetic import ceil_div, round_up

GRID_TOKENS = 256
"""While there are states to spare, no match loses more tokens than this."""
_AMPLE_STATES = 128
_STORED_GRID_TOKENS = 2048
_TIP_TOKENS = 512
"""A conversation's next turn usually parts from the last within so many tokens of its end."""
_BEFORE_THE_END = (128, 64)
"""A prompt that is a long template with a short question parts from the next one about here."""
_LEAST_GAIN = 8
"""Computing about this many tokens takes as long as copying a state."""
_MOST_COMPARED = 32
"""Of the waiters that part from a prompt in one page."""

_FORK = Kind(chance=1, least_gain=_LEAST_GAIN, is_stored=True, is_awaited=True)
_SHARED = Kind(chance=0.5, least_gain=_LEAST_GAIN, is_stored=True)
_TIP = Kind(chance=0.5, least_gain=_LEAST_GAIN, is_tip=True, is_stored=True)
_NEAR_TIP = Kind(chance=0.25, least_gain=32, is_tip=True)
_MESSAGE = Kind(chance=0.05, least_gain=32)
_GRID = Kind(chance=0.02, least_gain=32)
_ON_THE_WAY = Kind(chance=0.02, least_gain=_LEAST_GAIN)
"""Where a chunk ends, for the waiters that will go on from there."""
_PASSED = Kind(chance=0.005)
_RELEASED = {
    State.ENDED: _TIP._replace(least_gain=1),
    State.PREEMPTED: Kind(chance=1, is_tip=True, is_stored=True),
    State.WAITING: Kind(chance=_GRID.chance),  # It is in the queue, so its checkpoint is spared.
}
"""What a request's own state becomes, by where the request goes."""


def default_states(memory: int, state_size: int) -> int:
    """Gives states a quarter of the cache's memory, or down to an eighth once they are ample.

    Running requests need the first states. A large memory is mostly filled by long conversations,
    each of which needs only a few.
    """
    most = memory // state_size
    return max(1, most // 8, min(most // 4, _AMPLE_STATES))


@dataclass(eq=False, slots=True, kw_only=True)
class Running:
    state: int
    stored_from: int
    """The tokens whose KV is in pages that it shares. It may have to compute them again."""
    matched: int
    """The tokens that it could have skipped, with a checkpoint there."""
    is_counted: bool
    """Whether its unresumable tokens are in the stats."""
    last_grid_point: int
    in_reply: list[tuple[int, int]] = field(default_factory=list)
    """Tokens and states. They become checkpoints when the reply's pages enter the tree."""


class Checkpointer(States):
    """A quarter of the states is never a running request's own, so a request can always start.

    Drafts and replies borrow from that quarter, and checkpoints take whatever is left.
    """

    cache: HybridCache

    def __init__(self, num_states: int) -> None:
        self._num_states, self._to_lend = num_states, ceil_div(num_states - 1, 4)
        self.most_running = num_states - self._to_lend
        self.running: dict[Request, Running] = {}
        self._drafted: dict[Request, list[int]] = {}
        """The states after each token of a draft."""
        self._lent_to_replies = self._unresumable_tokens = 0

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

    def is_behind(self, request: Request, cached_tokens: int) -> bool:
        assert request.lease is not None
        if cached_tokens > request.lease.node.end * request.block_size:
            return True
        deepest = next(self.cache.checkpoints_in(request.reusable_to_the_token()), None)
        return deepest is not None and deepest.tokens > request.computed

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
        self.running[request] = Running(
            state=state,
            stored_from=shared,
            matched=matched,
            is_counted=request.most_computed > 0,
            last_grid_point=matched,
        )
        if source is None:
            return PartialMatch(page=0, tokens=0)
        if source.state != state:
            _orders_of(step).copy(source.state, state)
        return PartialMatch(source.page, source.tokens)

    def take_checkpoints(
        self, request: Request, start: int, step: Step, queue: WaitingQueue
    ) -> None:
        assert request.lease is not None
        own, end = self.running[request], request.computed
        if not own.is_counted:
            self._unresumable_tokens += max(0, own.matched - start)
            own.is_counted = True
        own.last_grid_point = end
        if not request.cacheable:
            return
        places = [*_places(request, start), (own.matched, _SHARED)]
        places += self._forks(request, start, queue)
        in_chunk = [place for place in places if start < place[0] <= end]
        for tokens, kind in sorted(nlargest(self.cache.available_states, in_chunk, key=_chance)):
            key, page = request.key_to_the_token(tokens), _last_page(request, tokens)
            if checkpoint := self.cache.reserve(key, page, kind, request.lease.node):
                row = step.num_tokens - 1 - (end - tokens)
                _orders_of(step).copy_after(row, checkpoint.state)

    def release(self, request: Request) -> None:
        assert request.lease is not None
        cache, own = self.cache, self.running.pop(request)
        kept = [(tokens, state, _GRID) for tokens, state in own.in_reply]
        kept.append((request.computed, own.state, _RELEASED[request.state]))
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
        orders = _orders_of(step)
        for request, start in zip(step.requests, step.starts, strict=True):
            own = self.running[request]
            orders.states.append(own.state)
            orders.stored_from.append(own.stored_from)
            if start >= own.last_grid_point + GRID_TOKENS and request.cacheable:
                self._copy_in_reply(own, start, orders)
        if self._drafted:
            self._copy_in_drafts(step, orders)
        for source, target in self.cache.end_step():
            step.copy_page(source, target)

    def stats(self) -> StateStats:
        return StateStats(
            checkpoints=self.cache.num_checkpoints, unresumable_tokens=self._unresumable_tokens
        )

    def check(self) -> None:
        held = [state for states in self._drafted.values() for state in states]
        for own in self.running.values():
            held += [own.state, *(state for _, state in own.in_reply)]
        self.cache.check_states(held)

    def _use_checkpoints(self, request: Request) -> Checkpoint | None:
        """Returns the one to resume from, and lowers those that the conversation has outgrown."""
        cache = self.cache
        usable = [
            each for each in cache.checkpoints_in(request.reusable_to_the_token()) if each.rank
        ]
        passed = [each for each in usable if each.tokens < request.prompt_length - _TIP_TOKENS]
        for checkpoint in passed:
            if checkpoint.kind.is_tip:
                cache.change_kind(checkpoint, _PASSED)
        if not usable:
            return None
        source = usable[0]
        cache.use(source)
        source.uses += source in passed
        if source.uses > 1 and source.kind.chance < _SHARED.chance:
            cache.change_kind(source, _SHARED)
        return source

    def _forks(
        self, request: Request, start: int, queue: WaitingQueue
    ) -> Iterator[tuple[int, Kind]]:
        """Where waiting prompts part from this one, and the chunk's end if some go on with it."""
        size, key = request.block_size, request.key(len(request.tokens))
        last, _ = self.cache.tree.match(request.key(request.computed))
        following = self.cache.tree.child(last, key)
        if last.end * size > request.computed:
            following = last
        if following and any(ticket != request.ticket for ticket in following.waiters[:2]):
            yield request.computed, _ON_THE_WAY
        for node in last.path():
            if (node.end + 1) * size <= start:
                return
            parting = [
                queue[ticket] for ticket in islice(_parting(node, following), _MOST_COMPARED)
            ]
            own_page = request.tokens[node.end * size : (node.end + 1) * size].tobytes()
            shared = [
                common_length(own_page, other.reusable_in_page(node.end).tokens) // TOKEN_BYTES
                for other in parting
                if other is not request
            ]
            if shared:
                least_gain = ceil_div(_LEAST_GAIN, len(shared))
                yield node.end * size + min(shared), _FORK._replace(least_gain=least_gain)
            following = node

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

    def _copy_in_reply(self, own: Running, tokens: int, orders: StateOrders) -> None:
        """Replies get half of what is lent. After that, one gives up its oldest for its newest."""
        own.last_grid_point, state = tokens, None
        lent = self._lent_to_replies + sum(map(len, self._drafted.values()))
        if self._lent_to_replies < self._to_lend // 2 and lent < self._to_lend:
            state = self.cache.take_state(_NEAR_TIP.chance * GRID_TOKENS)
        if state is not None:
            self._lent_to_replies += 1
        elif own.in_reply:
            _, state = own.in_reply.pop(0)
        else:
            return
        own.in_reply.append((tokens, state))
        orders.copy(own.state, state)


def _places(request: Request, start: int) -> Iterator[tuple[int, Kind]]:
    """The places that the prompt alone suggests. Some lie outside the chunk from `start`."""
    length, ends = request.prompt_length, request.message_ends
    for tokens in range(round_up(start, GRID_TOKENS), request.computed + 1, GRID_TOKENS):
        kind = _NEAR_TIP if length - _TIP_TOKENS <= tokens <= length else _GRID
        yield tokens, kind._replace(is_stored=tokens % _STORED_GRID_TOKENS == 0)
    for distance in _BEFORE_THE_END:
        yield length - distance, _NEAR_TIP
    yield length - 1, _TIP
    for tokens in ends:
        yield tokens, _TIP if tokens == ends[-1] else _SHARED if tokens == ends[0] else _MESSAGE
    for tokens in request.shared_ends:
        # Agents mark the end of each request, which only their own next turn will share.
        yield tokens, _TIP if ends and abs(tokens - ends[-1]) < _LEAST_GAIN else _SHARED


def _chance(place: tuple[int, Kind]) -> float:
    return place[1].chance


def _parting(node: Node, following: Node | None) -> Iterator[int]:
    """The tickets of the node's waiters that do not go on to `following`."""
    going_on = following.waiters if following else []
    if len(going_on) == len(node.waiters):
        return iter(())
    return filterfalse(set(going_on).__contains__, node.waiters)


def _last_page(request: Request, tokens: int) -> int:
    return request.pages[(tokens - 1) // request.block_size]


def _orders_of(step: Step) -> StateOrders:
    if step.state_orders is None:
        step.state_orders = StateOrders()
    return step.state_orders
