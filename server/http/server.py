"""Runs uvicorn. It drains requests at shutdown, and stops when the engine is lost."""

import asyncio
import logging
import signal
import socket
import time
from collections.abc import Sequence
from functools import partial
from types import FrameType

import uvicorn

from klpm.server.core.service import Service
from klpm.server.http.app import create_app, report_call
from klpm.server.http.connection import Connection
from klpm.server.http.dialect import Dialect
from klpm.server.http.middleware import CheckOrigin, TrackCalls
from klpm.server.options import ServerOptions

logger = logging.getLogger("klpm")

_LINGER_SECONDS = 2
"""How long the port stays open after the engine is lost, so that a load balancer sees 503."""
_CLOSING_SECONDS = 1
"""How long clients get after the drain to read the errors that end their requests."""


class HttpServer(uvicorn.Server):
    def __init__(
        self,
        *,
        service: Service,
        dialects: Sequence[Dialect],
        engine_socket: socket.socket,
        options: ServerOptions,
    ) -> None:
        self.app = create_app(service, dialects)
        config = uvicorn.Config(
            # Outside the app, so that a 500 has their headers too.
            TrackCalls(
                CheckOrigin(self.app, options.origins, dialects),
                partial(report_call, service, self.app),
            ),
            http=Connection,
            ws="none",
            lifespan="off",
            proxy_headers=False,
            access_log=options.uvicorn_log_level in ("info", "debug", "trace"),
            log_level=options.uvicorn_log_level,
            # Longer than clients keep an idle connection, so they never reuse one as it closes.
            timeout_keep_alive=120,
        )
        super().__init__(config)
        self.engine_lost = False
        self.drain_seconds_left = 0.0
        self._service = service
        self._drain_timeout = options.drain_timeout
        self._engine_socket = engine_socket
        self._signal: str | None = None

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        engine = self._service.engine
        engine.on_lost = self._on_engine_lost
        await engine.connect(self._engine_socket)
        await super().startup(sockets)
        # The event loop holds only weak references to its tasks.
        self._logging = asyncio.create_task(self._service.metrics.log_periodically())
        for sock in sockets or ():
            host, port = sock.getsockname()[:2]
            if ":" in host:
                host = f"[{host}]"
            logger.info("Serving %s at http://%s:%d", self._service.name, host, port)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Gives open requests until the deadline to finish, and then fails them."""
        deadline = time.monotonic() + self._drain_timeout
        draining = asyncio.create_task(super().shutdown(sockets))
        await asyncio.wait([draining], timeout=self._drain_timeout)
        self._service.engine.close("the server is shutting down")
        await self._cut_off_requests()
        await draining
        if not self.engine_lost:
            self.drain_seconds_left = max(0, deadline - time.monotonic())

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._signal = self._signal or signal.Signals(sig).name
        super().handle_exit(sig, frame)

    async def _cut_off_requests(self) -> None:
        """Ends the requests that an error cannot end, as when a client never reads it."""
        state = self.server_state
        deadline = time.monotonic() + _CLOSING_SECONDS
        while state.connections and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        if state.connections:
            cause = f" on {self._signal}" if self._signal else ""
            count = len(state.connections)
            logger.warning(
                f"Stopping{cause}: cut off {count} connection(s) that outlasted the drain"
            )
        for connection in list(state.connections):
            connection.transport.abort()
        await asyncio.sleep(0)  # So that uvicorn sees the connections lost, and logs no error.
        for task in state.tasks:
            task.cancel()

    def _on_engine_lost(self) -> None:
        self.engine_lost = True
        asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._exit)

    def _exit(self) -> None:
        self.should_exit = True
