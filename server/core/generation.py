"""One HTTP request in flight: its sequences in the engine, and the text they have produced."""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

from klpm.engine.frontend.choice import Choice, Delta
from klpm.engine.protocol import TokenEvent
from klpm.server.core.backlog import Backlog
from klpm.server.core.metrics import Metrics
from klpm.server.errors import ApiError
from klpm.server.ipc.engine_client import EngineClient

logger = logging.getLogger("klpm")


@dataclass(frozen=True, kw_only=True, slots=True)
class Usage:
    """A request's token counts. A prompt counts once, however many choices it has."""

    prompt_tokens: int
    cached_tokens: int
    """Those of `prompt_tokens` that came from the prefix cache."""
    generated_tokens: int


class Generation:
    """Call `start`, read `next_deltas` until `finished`, and call `abort` however that ends.

    Events are detokenized as they arrive, so a stop string ends a sequence at once. Text that
    a slow client has not read piles up as one delta, which `max_tokens` bounds.
    """

    def __init__(
        self,
        choices_by_prompt: Sequence[Sequence[Choice]],
        *,
        engine: EngineClient,
        backlog: Backlog,
        metrics: Metrics,
    ) -> None:
        self._engine = engine
        self._backlog = backlog
        self._metrics = metrics
        self._choices_by_prompt = choices_by_prompt
        self._choices_by_id: dict[int, Choice] = {}
        self._prompt_tokens = 0
        for choices in choices_by_prompt:
            self._prompt_tokens += choices[0].submission.prompt_length
            for choice in choices:
                self._choices_by_id[choice.submission.request_id] = choice
        self._generated_tokens = 0
        self._unfinished = len(self._choices_by_id)
        self._last_token_at: dict[int, float] = {}
        self._changed: dict[int, Choice] = {}
        """The choices with output that has not been read, by index."""
        self._error: ApiError | None = None
        self._wake = asyncio.Event()

    def start(self, *, received_at: float, stream: bool) -> None:
        """Submits every choice to the engine. If the backlog has no room, raises instead."""
        self._received_at = received_at
        self._submitted_at = time.monotonic()
        self.is_streamed = stream
        submissions = [choice.submission for choice in self._choices_by_id.values()]
        self._engine.check_health()
        self._backlog.add(submissions)
        self._engine.add(submissions, self, more_are_coming=self._backlog.preparing > 0)
        if not submissions:
            self._wake.set()

    @property
    def finished(self) -> bool:
        return not self._unfinished and not self._changed

    async def next_deltas(self) -> list[Delta]:
        """Waits for new output, and returns a delta for each choice that has some.

        An unstreamed request gets one batch, when all its choices have ended. Raises ApiError.
        """
        await self._wake.wait()
        if self._error:
            raise self._error
        self._wake.clear()
        changed = self._changed
        self._changed = {}
        return [changed[index].take_delta() for index in sorted(changed)]

    def usage(self) -> Usage:
        cached_tokens = 0
        for choices in self._choices_by_prompt:
            # The minimum, since later choices hit only because the first computed the prompt.
            cached_tokens += min(choice.reply.cached_tokens for choice in choices)
        return Usage(
            prompt_tokens=self._prompt_tokens,
            cached_tokens=cached_tokens,
            generated_tokens=self._generated_tokens,
        )

    def on_event(self, event: TokenEvent) -> None:
        if event.finish_reason == "error":
            status = 400 if event.is_bad_request else 500
            self.fail(ApiError(status, event.error or "generation failed"))
            return
        choice = self._choices_by_id[event.request_id]
        try:
            choice.feed(event)
        except Exception:  # If it escaped, it would close the socket that all requests share.
            logger.exception("Detokenizing failed")
            self.fail(ApiError(500, "detokenizing failed"))
            return
        self._backlog.discard(event.request_id)
        self._measure(choice, event)
        self._changed[choice.index] = choice
        if choice.reply.finish_reason:
            self._engine.abort(event.request_id)  # The engine does not know of stop strings.
            self._unfinished -= 1
        if self.is_streamed or not self._unfinished:
            self._wake.set()

    def fail(self, error: ApiError) -> None:
        """Aborts the generation, and makes `next_deltas` raise the first error given here."""
        self.abort()
        self._error = self._error or error
        self._wake.set()

    def abort(self) -> None:
        """Ends whatever is still in the engine. Harmless before `start`, and after the end."""
        for request_id in self._choices_by_id:
            self._backlog.discard(request_id)
            self._engine.abort(request_id)

    def _measure(self, choice: Choice, event: TokenEvent) -> None:
        metrics = self._metrics
        now = time.monotonic()
        last_token_at = self._last_token_at.get(choice.index)
        self._last_token_at[choice.index] = now
        if last_token_at is None:
            metrics.first_token.observe(now - self._received_at)
            metrics.queue_time.observe((event.admitted_at or now) - self._submitted_at)
            metrics.prompt_tokens += choice.submission.prompt_length
        else:
            metrics.between_tokens.observe(now - last_token_at)
        if event.token_id is not None:
            self._generated_tokens += 1
            metrics.generation_tokens += 1
        if choice.reply.finish_reason:
            metrics.end_to_end.observe(now - self._received_at)
            metrics.successes[choice.reply.finish_reason] += 1
