"""Follows one request through the engine, for the metrics, its misses, the trace and the log."""

import time
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from klpm.engine.cache.radix_tree import Key
from klpm.engine.frontend.choice import Choice
from klpm.engine.protocol import TokenEvent
from klpm.server.core.metrics import Metrics
from klpm.server.core.misses import History, Likeness, Miss, explain
from klpm.server.core.records import TraceRecorder
from klpm.server.core.tenants import Tenant


@dataclass(frozen=True, kw_only=True)
class Books:
    """Where all requests are accounted for."""

    metrics: Metrics
    history: History
    trace: TraceRecorder | None
    block_size: int


class Account:
    def __init__(
        self,
        books: Books,
        tenant: Tenant,
        choices_by_prompt: Sequence[Sequence[Choice]],
        find_place: Callable[[int], str | None] | None,
    ) -> None:
        """It can be slow. `find_place` names the part of a chat that holds one of its tokens."""
        self._books, self._tenant = books, tenant
        self._likeness: dict[int, Likeness] = {}
        """For the first choice of each prompt."""
        for first, *_ in choices_by_prompt:
            likeness = books.history.compare(Key(first.submission.prompt, first.submission.salt))
            if likeness.differs and find_place:
                likeness = likeness._replace(place=find_place(likeness.tokens))
            self._likeness[first.index] = likeness
        self._last_token_at: dict[int, float] = {}
        self._unrecorded: dict[int, Choice] = {}
        self._most_missed = 0
        self.miss: Miss | None = None
        """That of the prompt with the most uncached tokens."""
        self.generated_tokens = 0
        self.queue_seconds: float | None = None
        self.first_token_seconds: float | None = None

    def start(self, received_at: float) -> None:
        self._received_at, self._submitted_at = received_at, time.monotonic()

    def add(self, choice: Choice, event: TokenEvent) -> None:
        metrics, now = self._books.metrics, time.monotonic()
        last_token_at = self._last_token_at.get(choice.index)
        self._last_token_at[choice.index] = now
        if last_token_at is None:
            self._add_prompt(choice, event, now)
        else:
            metrics.between_tokens.observe(now - last_token_at)
        if event.token_id is not None:
            self.generated_tokens += 1
            metrics.generation_tokens[self._tenant.name] += 1
        if choice.reply.finish_reason:
            metrics.end_to_end.observe(now - self._received_at)
            metrics.successes[choice.reply.finish_reason] += 1
            self._record(self._unrecorded.pop(choice.index))

    def close(self) -> None:
        """Records the replies that were cut off."""
        while self._unrecorded:
            self._record(self._unrecorded.popitem()[1])

    def _add_prompt(self, choice: Choice, event: TokenEvent, now: float) -> None:
        books, submission, name = self._books, choice.submission, self._tenant.name
        waited = (event.admitted_at or now) - self._submitted_at
        books.metrics.observe_first_token(name, now - self._received_at)
        books.metrics.queue_time.observe(waited)
        books.metrics.prompt_tokens[name] += submission.prompt_length
        books.metrics.cached_tokens[name] += event.cached_tokens
        if self.first_token_seconds is None:
            self.queue_seconds, self.first_token_seconds = waited, now - self._received_at
        self._unrecorded[choice.index] = choice
        if choice.index not in self._likeness:
            return
        if not choice.reply.finish_reason:
            books.history.add(Key(submission.prompt, submission.salt))
        miss = explain(
            self._likeness[choice.index],
            length=submission.prompt_length,
            cached=event.cached_tokens,
            matched=event.matched_tokens,
            block_size=books.block_size,
        )
        if miss:
            missed = submission.prompt_length - event.cached_tokens
            books.metrics.misses[miss.reason] += 1
            books.metrics.missed_tokens[miss.reason] += missed
            if missed > self._most_missed:
                self.miss, self._most_missed = miss, missed

    def _record(self, choice: Choice) -> None:
        books, submission, reply = self._books, choice.submission, choice.reply.token_ids
        # A reply's last token is never computed.
        computed = Key(submission.prompt + array("i", reply[:-1]).tobytes(), submission.salt)
        books.history.add(computed)
        if books.trace:
            books.trace.record(
                computed,
                prompt_length=submission.prompt_length,
                reply_length=len(reply),
                age=time.monotonic() - self._received_at,
                block_size=books.block_size,
            )
