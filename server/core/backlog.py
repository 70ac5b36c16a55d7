"""Bounds the work that the server has accepted and not yet started."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from klpm.engine.errors import InvalidRequestError
from klpm.engine.options import flag
from klpm.engine.protocol import Submission
from klpm.server.errors import overloaded
from klpm.server.options import ServerOptions

_GRAMMAR_CHARACTERS_PER_TOKEN = 4
"""A grammar counts as the tokens that would take as much memory."""


class Backlog:
    """Counts each sequence, and its tokens, from its submission to its first token."""

    def __init__(self, options: ServerOptions) -> None:
        self._options = options
        self._tokens_by_id: dict[int, int] = {}
        self._tokens = 0
        self.preparing = 0
        """Requests that are being tokenized, and are not yet submissions."""

    @contextmanager
    def counting_preparation(self) -> Iterator[None]:
        """Counts a request as one sequence while it is being prepared."""
        self._check_room(sequences=1, tokens=1)
        self.preparing += 1
        try:
            yield
        finally:
            self.preparing -= 1

    def add(self, submissions: Collection[Submission]) -> None:
        """Adds all the submissions. If there is no room for all, adds none and raises."""
        tokens_by_id = {one.request_id: _size_in_tokens(one) for one in submissions}
        tokens = sum(tokens_by_id.values())
        self._check_room(sequences=len(submissions), tokens=tokens)
        self._tokens_by_id |= tokens_by_id
        self._tokens += tokens

    def discard(self, request_id: int) -> None:
        self._tokens -= self._tokens_by_id.pop(request_id, 0)

    def _check_room(self, *, sequences: int, tokens: int) -> None:
        queued_sequences = len(self._tokens_by_id) + self.preparing
        self._check_limit("max_queued_requests", wanted=sequences, taken=queued_sequences)
        self._check_limit("max_queued_tokens", wanted=tokens, taken=self._tokens)

    def _check_limit(self, option: str, *, wanted: int, taken: int) -> None:
        limit = getattr(self._options, option)
        if wanted > limit:  # It could never fit, so the client should not try again.
            raise InvalidRequestError(f"the request needs {wanted} of {flag(option)} {limit}")
        if taken + wanted > limit:
            raise overloaded(f"the queue is full ({flag(option)} {limit})")


def _size_in_tokens(submission: Submission) -> int:
    grammar = submission.sampling.grammar or ""
    predicted = len(memoryview(submission.prediction).cast("i"))
    return submission.prompt_length + predicted + len(grammar) // _GRAMMAR_CHARACTERS_PER_TOKEN
