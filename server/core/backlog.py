"""Bounds the work that the server has accepted and not yet started."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from klpm.engine.errors import InvalidRequestError
from klpm.engine.options import flag
from klpm.engine.protocol import Submission
from klpm.server.errors import overloaded
from klpm.server.options import ServerOptions

_GRAMMAR_CHARACTERS_PER_TOKEN = 4
"""A grammar counts as the tokens that would take as much memory."""
_RESERVED_SHARE = 0.5
"""So much of a limit is set aside for the tenants, by weight. Any of them may use the rest."""


class _Limit:
    def __init__(self, options: ServerOptions, name: str, weights: Sequence[float]) -> None:
        self._limit: int = getattr(options, name)
        self._flag = f"{flag(name)} {self._limit}"
        per_weight = self._limit * _RESERVED_SHARE / sum(weights)
        least = 1 if self._limit >= 2 * len(weights) else 0
        self._reserved = [max(least, int(weight * per_weight)) for weight in weights]
        self.taken = [0] * len(weights)
        """By tenant."""

    def check(self, tenant: int, wanted: int) -> None:
        own_reserve = self._reserved[tenant]
        most = self._limit - sum(self._reserved) + own_reserve
        if wanted > most:  # It could never fit, so the client should not try again.
            remark = f", of which this key may have {most}" if most < self._limit else ""
            raise InvalidRequestError(f"the request needs {wanted} of {self._flag}{remark}")
        own = self.taken[tenant]
        others = sum(map(max, self._reserved, self.taken)) - max(own_reserve, own)
        if others + own + wanted > self._limit:
            raise overloaded(f"the queue is full ({self._flag})")


class Backlog:
    """Counts each sequence, and its tokens, from its submission to its first token."""

    def __init__(self, options: ServerOptions, weights: Sequence[float] = (1,)) -> None:
        self._sequences = _Limit(options, "max_queued_requests", weights)
        self._tokens = _Limit(options, "max_queued_tokens", weights)
        self._queued: dict[int, tuple[int, int]] = {}
        """By id, a sequence's tenant and its tokens."""
        self.preparing = 0
        """Requests that are being tokenized, and are not yet submissions."""

    @contextmanager
    def counting_preparation(self, tenant: int = 0) -> Iterator[None]:
        """Counts a request as one sequence while it is being prepared."""
        self._check_room(tenant, sequences=1, tokens=1)
        self.preparing += 1
        self._sequences.taken[tenant] += 1
        try:
            yield
        finally:
            self.preparing -= 1
            self._sequences.taken[tenant] -= 1

    def add(self, submissions: Collection[Submission], tenant: int = 0) -> None:
        """Adds all the submissions. If there is no room for all, adds none and raises."""
        queued = {one.request_id: (tenant, _size_in_tokens(one)) for one in submissions}
        tokens = sum(tokens for _, tokens in queued.values())
        self._check_room(tenant, sequences=len(queued), tokens=tokens)
        self._queued |= queued
        self._sequences.taken[tenant] += len(queued)
        self._tokens.taken[tenant] += tokens

    def discard(self, request_id: int) -> None:
        if request_id in self._queued:
            tenant, tokens = self._queued.pop(request_id)
            self._sequences.taken[tenant] -= 1
            self._tokens.taken[tenant] -= tokens

    def _check_room(self, tenant: int, *, sequences: int, tokens: int) -> None:
        self._sequences.check(tenant, sequences)
        self._tokens.check(tenant, tokens)


def _size_in_tokens(submission: Submission) -> int:
    grammar = submission.sampling.grammar or ""
    predicted = len(memoryview(submission.prediction).cast("i"))
    return submission.prompt_length + predicted + len(grammar) // _GRAMMAR_CHARACTERS_PER_TOKEN
