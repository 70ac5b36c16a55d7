"""Sends a batch's lines to the routes twice: to learn their prompts, and then in their order."""

import asyncio
import logging
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from msgspec import Raw, json
from rich.progress import Progress, TaskID
from starlette.types import Message

from klpm.server.batch.files import Line, Output
from klpm.server.batch.work import Size, Work
from klpm.server.core.service import Service
from klpm.server.http.app import create_app
from klpm.server.http.dialect import Call, Dialect

logger = logging.getLogger("klpm")

_LOG_SECONDS = 10
_WHILE_READING = Size(sequences=8, tokens=1)
_MOST_TOKENS = 2**22
"""Of the prompts that are in the engine at once."""


class _Answer(NamedTuple):
    call: Call
    status: int
    body: bytes


class BatchRunner:
    def __init__(
        self, service: Service, dialects: Sequence[Dialect], output: Output, progress: Progress
    ) -> None:
        self._service, self._output, self._progress = service, output, progress
        self._app = create_app(service, dialects)
        routes = [route for dialect in dialects for route in dialect.routes(service)]
        self._urls = [route.path for route in routes if route.method == "POST"]
        self.failures = 0
        self._logged_at = time.monotonic()

    async def run(self, work: Work, max_running: int) -> None:
        """Raises ApiError if the engine is lost. What it was running then has no result."""
        progress, left = self._progress, len(work)
        reading = progress.add_task("Ordering", total=left)
        self._running = progress.add_task("Running", total=work.total, completed=work.total - left)

        async def rehearse(line: Line) -> None:
            await self._rehearse(line, work)
            self._advance(reading)

        await _within(_WHILE_READING, ((line, Size(1, 0)) for line in work), rehearse)
        # Twice what can run, so that the engine's queue keeps the prefixes that come next.
        await _within(Size(2 * max_running, _MOST_TOKENS), work.by_prompt(), self._run_line)

    async def _rehearse(self, line: Line, work: Work) -> None:
        if line.fault:
            self._refuse(line, line.fault)
            return
        if line.url.rstrip("/") not in self._urls:
            self._refuse(line, f"url must be one of {', '.join(self._urls)}")
            return
        answer = await self._post(line, is_rehearsal=True)
        generation = answer.call.generation
        if generation is None:
            self._finish(line, answer)
        elif generation.is_streamed:
            self._refuse(line, "stream is not supported in a batch")
        else:
            prompts = generation.choices_by_prompt
            submissions = [choice.submission for choices in prompts for choice in choices]
            first = min((each.salt + each.prompt for each in submissions), default=b"")
            tokens = sum(each.prompt_length for each in submissions)
            work.add_prompt(line, first, Size(len(submissions), tokens))

    async def _run_line(self, line: Line) -> None:
        self._finish(line, await self._post(line, is_rehearsal=False))

    def _advance(self, task_id: TaskID) -> None:
        """A file or a pipe shows no bar, so it gets a line now and then."""
        progress, now = self._progress, time.monotonic()
        progress.advance(task_id)
        if not progress.console.is_terminal and now - self._logged_at > _LOG_SECONDS:
            self._logged_at, task = now, progress.tasks[task_id]
            logger.info("%s: %d of %d", task.description, task.completed, task.total)

    def _refuse(self, line: Line, fault: str) -> None:
        self._output.write(line, None, fault)
        self.failures += 1
        self._advance(self._running)

    def _finish(self, line: Line, answer: _Answer) -> None:
        fault = None
        if answer.status != 200:
            self._service.engine.check_health()
            fault = json.decode(answer.body)["error"]["message"]
            self.failures += 1
        body = Raw(answer.body)
        response = {"status_code": answer.status, "request_id": answer.call.id, "body": body}
        self._output.write(line, response, fault)
        self._advance(self._running)

    async def _post(self, line: Line, *, is_rehearsal: bool) -> _Answer:
        """Calls the app as an HTTP server would."""
        incoming: asyncio.Queue[Message] = asyncio.Queue()
        incoming.put_nowait({"type": "http.request", "body": line.body})
        sent: list[Message] = []

        async def send(message: Message) -> None:
            sent.append(message)

        with ExitStack() as cleanup:
            call = Call(
                id=uuid.uuid4().hex,
                received_at=time.monotonic(),
                cleanup=cleanup,
                tenant=self._service.tenants[0],
                is_rehearsal=is_rehearsal,
            )
            scope = {"type": "http", "method": "POST", "path": line.url, "state": {"call": call}}
            try:
                await self._app(scope | {"headers": [], "query_string": b""}, incoming.get, send)
            except Exception:  # The app has answered 500.
                logger.exception("Line %d failed", line.number)
        start, *parts = sent
        return _Answer(call, start["status"], b"".join(part["body"] for part in parts))


async def _within(
    limit: Size, lines: Iterable[tuple[Line, Size]], run: Callable[[Line], Awaitable[None]]
) -> None:
    """Runs the lines in order, with as many at once as fit the limit, and always at least one."""
    running: dict[asyncio.Future[None], Size] = {}
    ended: asyncio.Queue[asyncio.Future[None]] = asyncio.Queue()
    sequences = tokens = 0

    async def wait_for_one() -> None:
        nonlocal sequences, tokens
        task = await ended.get()
        size = running.pop(task)
        sequences, tokens = sequences - size.sequences, tokens - size.tokens
        task.result()

    try:
        for line, size in lines:
            sequences, tokens = sequences + size.sequences, tokens + size.tokens
            while running and (sequences > limit.sequences or tokens > limit.tokens):
                await wait_for_one()
            task = asyncio.ensure_future(run(line))
            task.add_done_callback(ended.put_nowait)
            running[task] = size
        while running:
            await wait_for_one()
    finally:
        for unfinished in running:
            unfinished.cancel()
        await asyncio.gather(*running, return_exceptions=True)
