"""Chooses the drafts of a step: which requests get how many guessed tokens.

A drafted token is kept only if the model samples it too, so no guess can change a reply.
"""

from array import array
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from klpm.engine.protocol import DraftStats
from klpm.engine.scheduling.extensions import Drafter
from klpm.engine.scheduling.request import Request
from klpm.engine.speculation.history import CONTEXT_TOKENS, LONGEST_DRAFT, History, OwnReply
from klpm.engine.speculation.payoff import AcceptanceRates, Payoff
from klpm.kernels.arithmetic import ceil_div

_CHANCE_IF_FORCED = 0.99
"""A grammar forces text, which the model may still spell with other tokens."""
_MOST_USEFUL_CHANCE = 0.95
"""If a row needs more than this, looking for drafts costs more than it can bring."""
_MOST_LOOK_UPS = 16
"""In one step. In a larger batch, those whose last guess was poor take turns."""
_INDEXED_PER_STEP = 1 << 16
"""Tokens of finished requests, so that catching up after a busy time stalls no step."""
_ALWAYS_INDEXED = 8192
"""The end of a prompt is indexed anew, so that its own text wins over other requests'."""
_PROBE_STRIDE = 2048


class Grammar(Protocol):
    def forced(self, request: Request, most: int) -> list[int]:
        """The tokens that must come next."""

    def allow(self, request: Request, draft: list[int]) -> int:
        """Gets ready for a step with this draft. Returns how many of its tokens may be sent."""


@dataclass
class _Drafting:
    reply: OwnReply
    rates: AcceptanceRates = field(default_factory=AcceptanceRates)
    is_promising: bool = True


class _Text(NamedTuple):
    salt: bytes
    tokens: "array[int]"


class Speculator(Drafter):
    """Drafts by prompt lookup. Text is indexed only when drafts may pay, so not under load."""

    def __init__(
        self,
        payoff: Payoff,
        max_rows: int,
        vocab_size: int,
        grammar_of: Callable[[int], Grammar | None],
    ) -> None:
        """Only tokens below `vocab_size` can be sampled. `grammar_of` takes a request's id."""
        self._vocab_size = vocab_size
        self._payoff, self._max_rows, self._grammar_of = payoff, max_rows, grammar_of
        self._drafting: dict[int, _Drafting] = {}
        self._steps, self._stats = 0, DraftStats()
        self.clear()

    def clear(self) -> None:
        self._history = History()
        self._unindexed: deque[_Text] = deque()
        self._unindexed_tokens = 0

    def propose(self, requests: Sequence[Request], room: int) -> dict[int, list[int]]:
        drafts = {}
        for row, draft in self._choose(requests, room).items():
            grammar = self._grammar_of(requests[row].id)
            if grammar:
                del draft[grammar.allow(requests[row], draft) :]
            if draft:
                drafts[row] = draft
        return drafts

    def would_pay(self, requests: Sequence[Request]) -> bool:
        return bool(self._choose(requests, self._max_rows))

    def count(self, drafted: int, accepted: int) -> None:
        stats = self._stats
        stats.drafts += 1
        stats.drafted_tokens += drafted
        stats.accepted_by_position += [0] * (drafted - len(stats.accepted_by_position))
        for position in range(accepted):
            stats.accepted_by_position[position] += 1

    def stats(self) -> DraftStats:
        """A copy, which later steps leave alone."""
        return replace(self._stats, accepted_by_position=self._stats.accepted_by_position.copy())

    def retire(self, request: Request) -> None:
        was_indexed = self._drafting.pop(request.id, None) is not None
        if request.computed <= request.prompt_length:
            return
        start = max(0, request.prompt_length - CONTEXT_TOKENS) if was_indexed else 0
        text = request.tokens[start : request.computed]
        if text[-1] < 0:
            text.pop()  # With overlap, an aborted request can have a placeholder here.
        self._unindexed.append(_Text(_salt_of(request), text))
        self._unindexed_tokens += len(text)
        while self._unindexed_tokens > self._history.capacity:
            self._unindexed_tokens -= len(self._unindexed.popleft().tokens)

    def _choose(self, requests: Sequence[Request], room: int) -> dict[int, list[int]]:
        """Each request's last token is the placeholder of the one to be guessed."""
        least_chance = self._payoff.least_chance(len(requests))
        room = min(room, self._max_rows - len(requests))
        if least_chance > _MOST_USEFUL_CHANCE or room <= 0:
            return {}
        self._index_finished()
        rows = self._rows_to_look_up(requests)
        guesses = {row: self._guess(requests[row], least_chance) for row in rows}
        all_chances = [chance for _, chances in guesses.values() for chance in chances]
        best = sorted(all_chances, reverse=True)[:room]
        count = self._payoff.rows_to_add(len(requests), best)
        if not count:
            return {}
        drafts = {}
        for row, (tokens, chances) in guesses.items():
            length = min(room, sum(chance >= best[count - 1] for chance in chances))
            room -= length
            if length:
                drafts[row] = tokens[:length]
        return drafts

    def _rows_to_look_up(self, requests: Sequence[Request]) -> list[int]:
        self._steps += 1
        turns = ceil_div(len(requests), _MOST_LOOK_UPS)
        rows = []
        for row, request in enumerate(requests):
            drafting = self._drafting.get(request.id)
            if (row + self._steps) % turns == 0 or (drafting and drafting.is_promising):
                rows.append(row)
        return rows

    def _guess(self, request: Request, least_chance: float) -> tuple[list[int], list[float]]:
        drafting = self._drafting.get(request.id) or self._begin(request)
        with memoryview(request.tokens) as all_tokens, all_tokens[:-1] as known:
            drafting.rates.learn(known)
            ending = known[-CONTEXT_TOKENS:].tolist()
            earlier = self._history.guess(_salt_of(request), ending)
            own = drafting.reply.guess(known)
            guess = max(own, earlier, key=lambda guess: (guess.matched, len(guess.tokens)))
            tokens, chances = guess.tokens, drafting.rates.expect(guess, len(known))
        grammar = self._grammar_of(request.id)
        forced = grammar.forced(request, LONGEST_DRAFT) if grammar else []
        if not (tokens or forced):
            drafting.is_promising = False
            return [], []
        if forced:
            tokens, chances = _after_forced(forced, tokens, chances)
        # The row after the last drafted token samples any stop token, or the reply's last token.
        # A prompt may have ids with no text, which neither penalties nor grammars can take.
        stops, vocab_size = request.stop_token_ids, self._vocab_size
        tokens = list(takewhile(lambda token: token < vocab_size and token not in stops, tokens))
        likely = sum(chance > least_chance for chance in chances)
        length = min(len(tokens), likely, request.max_length - len(request.tokens))
        drafting.is_promising = length > 0
        return tokens[:length], chances[:length]

    def _begin(self, request: Request) -> _Drafting:
        self._index(_Text(_salt_of(request), request.tokens[: request.prompt_length]))
        if request.prediction:
            # After the prompt's end, it is found from the reply's first token on.
            start = max(0, request.prompt_length - CONTEXT_TOKENS)
            ending = request.tokens[start : request.prompt_length]
            self._history.add(_salt_of(request), ending + array("i", request.prediction))
        drafting = self._drafting[request.id] = _Drafting(OwnReply(request.prompt_length))
        return drafting

    def _index_finished(self) -> None:
        least_left = max(0, self._unindexed_tokens - _INDEXED_PER_STEP)
        while self._unindexed_tokens > least_left:
            text = self._unindexed.popleft()
            self._unindexed_tokens -= len(text.tokens)
            self._index(text)

    def _index(self, text: _Text) -> None:
        """Leaves out a beginning that the history has already, such as an agent's earlier turns."""
        salt, tokens = text
        known = 0
        for end in range(CONTEXT_TOKENS, len(tokens) - _ALWAYS_INDEXED, _PROBE_STRIDE):
            guess = self._history.guess(salt, tokens[end - CONTEXT_TOKENS : end])
            if guess.matched < CONTEXT_TOKENS or guess.tokens[0] != tokens[end]:
                break
            known = end - CONTEXT_TOKENS
        self._history.add(salt, tokens[known:])


def _salt_of(request: Request) -> bytes:
    """With prefix caching off, requests share nothing, so each has a salt of its own."""
    return request.salt if request.cacheable else (request.id + 1).to_bytes(7) + b"\0"


def _after_forced(
    forced: list[int], tokens: list[int], chances: list[float]
) -> tuple[list[int], list[float]]:
    """The forced tokens, and then the rest of a guess that begins with them."""
    count = len(forced)
    sure = [_CHANCE_IF_FORCED ** (index + 1) for index in range(count)]
    if tokens[:count] != forced:
        return forced, sure
    return tokens, sure + [chance / chances[count - 1] * sure[-1] for chance in chances[count:]]
