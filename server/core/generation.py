"""One HTTP request in flight: its sequences in the engine, and the text they have produced."""

import asyncio
import logging
import time
from collections.abc import Sequence

from klpm.engine.protocol import TokenEvent
from klpm.server.core.choice import Choice, Delta
from klpm.server.core.metrics import Metrics
from klpm.server.errors import ApiError
from klpm.server.ipc.engine_client import EngineClient

logger = logging.getLogger("klpm")


class Generation:
    """Events are detokenized as they arrive, so a stop string ends a sequence at once. Text that
    a slow client has not read piles up as one delta, which `max_tokens` bounds."""

    def __init__(
        self, engine: EngineClient, metrics: Metrics, prompts: Sequence[Sequence[Choice]]
    ) -> None:
        """`prompts` holds the choices of each prompt."""
        self._engine, self._metrics, self._prompts = engine, metrics, prompts
        self._choices = {c.submission.request_id: c for choices in prompts for c in choices}
        self._prompt_tokens = sum(choices[0].submission.prompt_length for choices in prompts)
        self._completion_tokens = 0
        self._unfinished = len(self._choices)
        self._changed: dict[int, Choice] = {}
        self._error: ApiError | None = None
        self._wake = asyncio.Event()

    def start(self, received_at: float, stream: bool) -> None:
        self._received_at, self._submitted_at, self._stream = received_at, time.monotonic(), stream
        self._engine.add([choice.submission for choice in self._choices.values()], self)
        if not self._choices:
            self._wake.set()

    @property
    def finished(self) -> bool:
        return not self._unfinished and not self._changed

    async def next_deltas(self) -> list[Delta]:
        """Unstreamed, there is one batch, with one delta for each choice. Raises ApiError."""
        await self._wake.wait()
        if self._error:
            raise self._error
        self._wake.clear()
        changed, self._changed = self._changed, {}
        return [changed[index].take_delta() for index in sorted(changed)]

    def usage(self) -> dict[str, object]:
        """A prompt counts once, however many choices it has."""
        cached = sum(min(c.reply.cached_tokens for c in choices) for choices in self._prompts)
        return {
            "prompt_tokens": self._prompt_tokens,
            "completion_tokens": self._completion_tokens,
            "total_tokens": self._prompt_tokens + self._completion_tokens,
            "prompt_tokens_details": {"cached_tokens": cached},
        }

    def on_event(self, event: TokenEvent) -> None:
        if event.finish_reason == "error":
            status = 400 if event.is_bad_request else 500
            return self.fail(ApiError(status, event.error or "generation failed"))
        choice = self._choices[event.request_id]
        try:
            choice.feed(event)
        except Exception:  # If it escaped, it would close the socket that all requests share.
            logger.exception("Detokenizing failed")
            return self.fail(ApiError(500, "detokenizing failed"))
        self._measure(choice, event)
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

    def _measure(self, choice: Choice, event: TokenEvent) -> None:
        metrics, now = self._metrics, time.monotonic()
        if choice.last_token_at is None:
            metrics.first_token.observe(now - self._received_at)
            metrics.queue_time.observe((event.admitted_at or now) - self._submitted_at)
            metrics.prompt_tokens += choice.submission.prompt_length
        else:
            metrics.between_tokens.observe(now - choice.last_token_at)
        choice.last_token_at = now
        if event.token_id is not None:
            self._completion_tokens += 1
            metrics.generation_tokens += 1
        if reason := choice.reply.finish_reason:
            metrics.end_to_end.observe(now - self._received_at)
            metrics.successes[reason] += 1
