"""The event loop's end of the socket to the engine: sends commands and routes events."""

import asyncio
import socket
from collections.abc import Callable, Collection
from typing import Protocol, cast

from msgspec import msgpack

from klpm.engine.protocol import CacheChange, EngineStats, Submission, TokenEvent, Vocabulary
from klpm.server.errors import ApiError
from klpm.server.ipc.kv_events import Publisher
from klpm.server.ipc.wire import HEADER, Commands, Update, pack
from klpm.server.options import ServerOptions

_GATHER_SECONDS = 0.005
"""How long a submission waits for others that are still being tokenized."""


class Listener(Protocol):
    def on_event(self, event: TokenEvent) -> None: ...

    def fail(self, error: ApiError) -> None: ...


class EngineClient(asyncio.Protocol):
    def __init__(
        self,
        stats: EngineStats,
        options: ServerOptions,
        vocabulary: Callable[[], Vocabulary] | None = None,
        publisher: Publisher | None = None,
    ) -> None:
        self.publisher = publisher
        self._unsent_vocabulary = vocabulary
        """Built and sent with the first grammar, since it costs both processes time and memory."""
        self.stats = stats
        self._stall_timeout = options.stall_timeout
        self._has_progressed = False
        """Since `watch_progress` last looked."""
        self._unanswered = False
        """Whether commands have been sent since the last update."""
        self.stall: str | None = None
        """The message, if the engine was given up because it made no progress."""
        self.on_lost: Callable[[], None] | None = None
        """Called if the engine goes away before `close`."""
        self._down: str | None = None
        """Why the engine was lost or closed. None while it serves."""
        self._listeners: dict[int, Listener] = {}
        self._outbox = Commands()
        self._received = bytearray()
        self._decoder = msgpack.Decoder(Update)

    def check_health(self) -> None:
        if self._down:
            raise ApiError(503, self._down)

    def add(
        self,
        submissions: Collection[Submission],
        listener: Listener,
        *,
        more_are_coming: bool = False,
    ) -> None:
        self.check_health()
        if self._unsent_vocabulary and any(each.sampling.grammar for each in submissions):
            self._outbox.vocabulary = self._unsent_vocabulary()
            self._unsent_vocabulary = None
        for submission in submissions:
            self._listeners[submission.request_id] = listener
        self._outbox.add += submissions
        # Requests that arrive together are sent together, so that they can share a step.
        if more_are_coming:
            self._loop.call_later(_GATHER_SECONDS, self._flush)
        else:
            self._loop.call_soon(self._flush)

    def abort(self, request_id: int) -> None:
        """Ends a request in the engine. Does nothing if the request has ended."""
        if self._listeners.pop(request_id, None) is not None:
            self._outbox.abort.append(request_id)
            self._loop.call_soon(self._flush)

    def reset_prefix_cache(self) -> None:
        """Resets the cache before the engine sees any later request."""
        self.check_health()
        self._outbox.reset_prefix_cache = True
        self._flush()

    def close(self, reason: str) -> None:
        """Fails every open request and every later one."""
        self._down = self._down or reason
        self._transport.abort()
        listeners = self._listeners
        self._listeners = {}
        for listener in listeners.values():
            listener.fail(ApiError(503, self._down))

    def _flush(self) -> None:
        if self._outbox != Commands() and not self._transport.is_closing():
            self._transport.write(pack(self._outbox))
            self._outbox = Commands()
            self._unanswered = True

    async def connect(self, sock: socket.socket) -> None:
        await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=sock)
        # The event loop holds only weak references to its tasks.
        self._tasks = [asyncio.create_task(self.watch_progress())]
        if self.publisher:
            self.publisher.publish([CacheChange("cleared")])  # Of what an earlier process held.
            self._tasks.append(asyncio.create_task(self.publisher.replay()))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._loop = asyncio.get_running_loop()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lose("the engine has stopped")

    async def watch_progress(self) -> None:
        """Gives the engine up if it has work and makes no progress.

        That includes work whose clients have left, or else their timeouts would hide a stall.
        It adds up its own intervals and reads no clock. So time in which this process was paused
        or too busy to read the socket does not count against the engine.
        """
        interval = min(1, self._stall_timeout / 4)
        stalled_for = 0.0
        while not self._down:
            await asyncio.sleep(interval)
            has_work = (
                self._unanswered or self._listeners or self.stats.running or self.stats.waiting
            )
            stalled_for = stalled_for + interval if has_work and not self._has_progressed else 0
            self._has_progressed = False
            if stalled_for > self._stall_timeout:
                self.stall = f"the engine made no progress for {self._stall_timeout:g} s"
                self._lose(self.stall)

    def _lose(self, reason: str) -> None:
        if not self._down:
            self.close(reason)
            if self.on_lost:
                self.on_lost()

    def data_received(self, data: bytes) -> None:
        received = self._received
        received += data
        while len(received) >= HEADER.size:
            (size,) = HEADER.unpack_from(received)
            end = HEADER.size + size
            if len(received) < end:
                break
            update = self._decoder.decode(received[HEADER.size : end])
            del received[:end]
            self._apply(update)

    def _apply(self, update: Update) -> None:
        self._unanswered = False
        if update.events or update.stats != self.stats:
            self.stats = update.stats
            self._has_progressed = True
        if update.changes and self.publisher:
            self.publisher.publish(update.changes)
        for event in update.events:
            listener = self._listeners.get(event.request_id)
            if listener is None:
                continue  # It was aborted while this event was on its way.
            if event.finish_reason:
                del self._listeners[event.request_id]
            listener.on_event(event)
