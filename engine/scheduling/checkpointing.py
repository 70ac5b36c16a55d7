"""Decides where checkpoints go, for a model whose prefixes can be resumed only at those."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import filterfalse, islice

from klpm.engine.cache.checkpoints import Checkpoint, CheckpointCache, Kind
from klpm.engine.cache.radix_tree import TOKEN_BYTES, Node, common_length
from klpm.engine.protocol import StateStats
from klpm.engine.scheduling.extensions import States
from klpm.engine.scheduling.request import Request, State
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.kernels.arithmetic import ceil_div, round_up

GRID_TOKENS = 256
"""While there is room to spare, no match loses more tokens than this."""
_STORED_GRID_TOKENS = 2048
_TIP_TOKENS = 512
"""A conversation's next turn usually parts from the last within so many tokens of its end."""
_BEFORE_THE_END = (128, 64)
"""A prompt that is a long template with a short question parts from the next one about here."""
_MESSAGES_OF_A_FIRST_TURN = 2
_LEAST_GAIN = 8
"""Computing about this many tokens takes as long as copying a state."""
_MOST_COMPARED = 32
"""Of the waiters that part from a prompt in one page."""

_FORK = Kind(chance=1, least_gain=_LEAST_GAIN, is_stored=True, is_awaited=True)
SHARED = Kind(chance=0.5, least_gain=_LEAST_GAIN, is_stored=True)
_TIP = Kind(chance=0.5, least_gain=_LEAST_GAIN, is_tip=True, is_stored=True)
NEAR_TIP = Kind(chance=0.25, least_gain=32, is_tip=True)
_MESSAGE = Kind(chance=0.05, least_gain=32)
GRID = Kind(chance=0.02, least_gain=32)
_ON_THE_WAY = Kind(chance=0.02, least_gain=_LEAST_GAIN)
"""Where a chunk ends, for the waiters that will go on from there."""
_PASSED = Kind(chance=0.005)
RELEASED = {
    State.ENDED: _TIP._replace(least_gain=1),
    State.PREEMPTED: Kind(chance=1, is_tip=True, is_stored=True),
    State.WAITING: Kind(chance=GRID.chance),  # It is in the queue, so its checkpoint is spared.
}
"""The checkpoint at a request's last token, by where the request goes."""


@dataclass(eq=False, slots=True, kw_only=True)
class Running:
    stored_from: int
    """The tokens whose KV is in pages that it shares. It may have to compute them again."""
    matched: int
    """The tokens that it could have skipped, with a checkpoint there."""
    is_counted: bool
    """Whether its unresumable tokens are in the stats."""


class Checkpointer(States):
    """What the two kinds of checkpoint have in common. See states.py and windows.py."""

    cache: CheckpointCache

    def __init__(self) -> None:
        self._unresumable_tokens = 0

    def is_behind(self, request: Request, cached_tokens: int) -> bool:
        assert request.lease is not None
        if cached_tokens > request.lease.node.end * request.block_size:
            return True
        deepest = next(self.cache.checkpoints_in(request.reusable_to_the_token()), None)
        return deepest is not None and deepest.tokens > request.computed

    def stats(self) -> StateStats:
        return StateStats(
            checkpoints=self.cache.num_checkpoints, unresumable_tokens=self._unresumable_tokens
        )

    def _places_in_chunk(
        self, request: Request, own: Running, start: int, queue: WaitingQueue
    ) -> list[tuple[int, Kind]]:
        """Where checkpoints should go in the tokens that the step has just got."""
        if not own.is_counted:
            self._unresumable_tokens += max(0, own.matched - start)
            own.is_counted = True
        if not request.cacheable:
            return []
        places = [*_places(request, start), (own.matched, SHARED)]
        places += self._forks(request, start, queue)
        return [place for place in places if start < place[0] <= request.computed]

    def _use_checkpoints(self, request: Request) -> Checkpoint | None:
        """Returns the one to resume from, and lowers those that the conversation has outgrown."""
        cache = self.cache
        usable = [
            each for each in cache.checkpoints_in(request.reusable_to_the_token()) if each.rank
        ]
        last_message_start = max(request.message_ends[:-1], default=0)
        tip_start = max(request.prompt_length - _TIP_TOKENS, last_message_start)
        passed = [each for each in usable if each.tokens < tip_start]
        for checkpoint in passed:
            if checkpoint.kind.is_tip:
                ends_a_message = checkpoint.tokens in request.message_ends
                cache.change_kind(checkpoint, _MESSAGE if ends_a_message else _PASSED)
        if not usable:
            return None
        source = usable[0]
        cache.use(source)
        source.uses += source in passed
        if source.uses > 1 and source.kind.chance < SHARED.chance:
            cache.change_kind(source, SHARED)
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


def _places(request: Request, start: int) -> Iterator[tuple[int, Kind]]:
    """The places that the prompt alone suggests. Some lie outside the chunk from `start`."""
    length, ends = request.prompt_length, request.message_ends
    # A chat that has had a reply goes on at the end of a message, and seldom parts inside one.
    near_tip = GRID if len(ends) > _MESSAGES_OF_A_FIRST_TURN else NEAR_TIP
    for tokens in range(round_up(start, GRID_TOKENS), request.computed + 1, GRID_TOKENS):
        kind = near_tip if length - _TIP_TOKENS <= tokens <= length else GRID
        yield tokens, kind._replace(is_stored=tokens % _STORED_GRID_TOKENS == 0)
    for distance in _BEFORE_THE_END:
        yield length - distance, near_tip
    yield length - 1, _TIP
    for tokens in ends:
        yield tokens, _TIP if tokens == ends[-1] else SHARED if tokens == ends[0] else _MESSAGE
    for tokens in request.shared_ends:
        # Agents mark the end of each request, which only their own next turn will share.
        yield tokens, _TIP if ends and abs(tokens - ends[-1]) < _LEAST_GAIN else SHARED


def _parting(node: Node, following: Node | None) -> Iterator[int]:
    """The tickets of the node's waiters that do not go on to `following`."""
    going_on = following.waiters if following else []
    if len(going_on) == len(node.waiters):
        return iter(())
    return filterfalse(set(going_on).__contains__, node.waiters)
