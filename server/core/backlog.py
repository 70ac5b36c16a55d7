"""Bounds the work that the server has accepted and not yet started."""

from collections.abc import Collection

from klpm.engine.errors import InvalidRequestError
from klpm.engine.options import flag
from klpm.engine.protocol import Submission
from klpm.server.errors import overloaded
from klpm.server.options import ServerOptions


class Backlog:
    """A sequence counts from its submission to its first token, and its grammar as tokens."""

    def __init__(self, options: ServerOptions) -> None:
        self._options = options
        self._lengths: dict[int, int] = {}
        self._tokens = 0
        self.preparing = 0
        """Requests that are being tokenized, and are not yet submissions."""

    def check_room(self, sequences: int = 1, tokens: int = 1) -> None:
        for name, wanted, taken in (
            ("max_queued_requests", sequences, len(self._lengths) + self.preparing),
            ("max_queued_tokens", tokens, self._tokens),
        ):
            if wanted > (limit := getattr(self._options, name)):
                raise InvalidRequestError(f"the request needs {wanted} of {flag(name)} {limit}")
            if taken + wanted > limit:
                raise overloaded(f"the queue is full ({flag(name)} {limit})")

    def add(self, submissions: Collection[Submission]) -> None:
        lengths = {
            s.request_id: s.prompt_length + len(s.sampling.grammar or "") // 4 for s in submissions
        }
        self.check_room(len(lengths), tokens := sum(lengths.values()))
        self._lengths |= lengths
        self._tokens += tokens

    def discard(self, request_id: int) -> None:
        self._tokens -= self._lengths.pop(request_id, 0)
