"""One HTTP request in flight: its sequences in the engine, and the text they have produced."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from klpm.engine.frontend.choice import Choice, Delta
from klpm.engine.protocol import TokenEvent
from klpm.server.core.accounts import Account, Books
from klpm.server.core.backlog import Backlog
from klpm.server.core.misses import Miss
from klpm.server.core.tenants import Tenant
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
    miss: Miss | None = None
    """Only if the client asked for it."""


class Generation:
    """Call `assign` and `start`, read `next_deltas` until `finished`, and always call `abort`.

    Events are detokenized as they arrive, so a stop string ends a sequence at once. Text that
    a slow client has not read piles up as one delta, which `max_tokens` bounds.
    """

    def __init__(
        self,
        choices_by_prompt: Sequence[Sequence[Choice]],
        *,
        engine: EngineClient,
        backlog: Backlog,
        books: Books,
        find_place: Callable[[int], str | None] | None = None,
    ) -> None:
        self._engine = engine
        self._backlog = backlog
        self._books, self._find_place = books, find_place
        self.choices_by_prompt = choices_by_prompt
        self._choices_by_id: dict[int, Choice] = {}
        self._prompt_tokens = 0
        for choices in choices_by_prompt:
            self._prompt_tokens += choices[0].submission.prompt_length
            for choice in choices:
                self._choices_by_id[choice.submission.request_id] = choice
        self._unfinished = len(self._choices_by_id)
        self._changed: dict[int, Choice] = {}
        """The choices with output that has not been read, by index."""
        self.error: ApiError | None = None
        self._wake = asyncio.Event()

    def assign(self, tenant: Tenant, *, stream: bool, shows_miss: bool, is_logged: bool) -> None:
        """Makes it the tenant's, and compares it with earlier prompts. Call it in a thread."""
        self._tenant, self.is_streamed, self._shows_miss = tenant, stream, shows_miss
        for choice in self._choices_by_id.values():
            salt = tenant.salted(choice.submission.salt)
            choice.submission = replace(choice.submission, tenant=tenant.index, salt=salt)
        find_place = self._find_place if shows_miss or is_logged else None
        self._account = Account(self._books, tenant, self.choices_by_prompt, find_place)
        self._find_place = None  # It holds the whole chat.

    def start(self, *, received_at: float) -> None:
        """Submits every choice to the engine. If the backlog has no room, raises instead."""
        self._account.start(received_at)
        submissions = [choice.submission for choice in self._choices_by_id.values()]
        self._engine.check_health()
        self._backlog.add(submissions, self._tenant.index)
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
        if self.error:
            raise self.error
        self._wake.clear()
        changed = self._changed
        self._changed = {}
        return [changed[index].take_delta() for index in sorted(changed)]

    def usage(self) -> Usage:
        cached_tokens = 0
        for choices in self.choices_by_prompt:
            # The minimum, since later choices hit only because the first computed the prompt.
            cached_tokens += min(choice.reply.cached_tokens for choice in choices)
        return Usage(
            prompt_tokens=self._prompt_tokens,
            cached_tokens=cached_tokens,
            generated_tokens=self._account.generated_tokens,
            miss=self._account.miss if self._shows_miss else None,
        )

    def summary(self) -> dict[str, Any]:
        """Its part of the request's log line."""
        usage, account = self.usage(), self._account
        times = {"queue_seconds": account.queue_seconds, "ttft": account.first_token_seconds}
        return {
            "prompt_tokens": usage.prompt_tokens,
            "cached_tokens": usage.cached_tokens,
            "completion_tokens": usage.generated_tokens,
            "miss": account.miss,
            **{name: seconds and round(seconds, 4) for name, seconds in times.items()},
        }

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
        self._account.add(choice, event)
        self._changed[choice.index] = choice
        if choice.reply.finish_reason:
            self._engine.abort(event.request_id)  # The engine does not know of stop strings.
            self._unfinished -= 1
        if self.is_streamed or not self._unfinished:
            self._wake.set()

    def fail(self, error: ApiError) -> None:
        """Aborts the generation, and makes `next_deltas` raise the first error given here."""
        self.abort()
        self.error = self.error or error
        self._wake.set()

    def abort(self) -> None:
        """Ends whatever is still in the engine. Harmless before `start`, and after the end."""
        for request_id in self._choices_by_id:
            self._backlog.discard(request_id)
            self._engine.abort(request_id)
        self._account.close()
