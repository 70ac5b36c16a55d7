"""One HTTP request in flight: its sequences in the engine, and the text they have produced."""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

from klpm.engine.messages import Submission, TokenEvent
from klpm.engine.text.reply import Reply
from klpm.server.engine_client import EngineClient
from klpm.server.errors import ApiError

logger = logging.getLogger("klpm")


@dataclass(slots=True)
class Choice:
    index: int
    submission: Submission
    reply: Reply
    unsent: list[str] = field(default_factory=list)
    started: bool = False


@dataclass(slots=True)
class Delta:
    """All that one choice has produced since its last delta."""

    index: int
    text: str
    first: bool
    finish_reason: str | None


class Generation:
    """Events are detokenized as they arrive, so a stop string ends a sequence at once. Text that
    a slow client has not read piles up as one delta, which `max_tokens` bounds."""

    def __init__(
        self, engine: EngineClient, choices: Sequence[Choice], prompt_tokens: int, stream: bool
    ) -> None:
        self._engine = engine
        self._choices = {choice.submission.request_id: choice for choice in choices}
        self._prompt_tokens = prompt_tokens
        self._stream = stream
        self._unfinished = len(choices)
        self._changed: dict[int, Choice] = {}
        self._error: ApiError | None = None
        self._wake = asyncio.Event()

    def start(self) -> None:
        self._engine.check_health()
        for choice in self._choices.values():
            self._engine.add(choice.submission, self)

    @property
    def finished(self) -> bool:
        return not self._unfinished and not self._changed

    async def next_deltas(self) -> list[Delta]:
        """Unstreamed, there is one batch, with one delta for each choice. Raises ApiError."""
        await self._wake.wait()
        if self._error:
            raise self._error
        self._wake.clear()
        deltas = []
        for index, choice in sorted(self._changed.items()):
            text = "".join(choice.unsent)
            deltas.append(Delta(index, text, not choice.started, choice.reply.finish_reason))
            choice.unsent.clear()
            choice.started = True
        self._changed.clear()
        return deltas

    def usage(self) -> dict[str, object]:
        replies = [choice.reply for choice in self._choices.values()]
        completion_tokens = sum(len(reply.token_ids) for reply in replies)
        return {
            "prompt_tokens": self._prompt_tokens,
            "completion_tokens": completion_tokens,
            "total_tokens": self._prompt_tokens + completion_tokens,
            "prompt_tokens_details": {"cached_tokens": sum(r.cached_tokens for r in replies)},
        }

    def on_event(self, event: TokenEvent) -> None:
        if event.finish_reason == "error":
            return self.fail(ApiError(500, event.error or "generation failed"))
        choice = self._choices[event.request_id]
        try:
            choice.unsent.append(choice.reply.feed(event))
        except Exception:  # If it escaped, it would close the socket that all requests share.
            logger.exception("Detokenizing failed")
            return self.fail(ApiError(500, "detokenizing failed"))
        self._changed[choice.index] = choice
        if choice.reply.finish_reason:
            self._engine.abort(event.request_id)  # The engine does not know of stop strings.
            self._unfinished -= 1
        if self._stream or not self._unfinished:
            self._wake.set()

    def fail(self, error: ApiError) -> None:
        self.abort()
        self._error = self._error or error
        self._wake.set()

    def abort(self) -> None:
        for request_id in self._choices:
            self._engine.abort(request_id)
