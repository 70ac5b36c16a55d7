"""A timeout for clients that allows for the server's own lateness."""

import asyncio
from collections.abc import Callable


class ClientTimer:
    """Calls `on_timeout` after `seconds`, unless it is cancelled.

    If the event loop is late at that point, because the process was paused or busy, the client's
    bytes may be waiting unread. The timer is then extended once by the delay, up to `seconds`.
    """

    def __init__(self, seconds: float, on_timeout: Callable[[], object]) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time() + seconds

        def extend() -> None:
            self._handle = loop.call_later(min(loop.time() - due, seconds), on_timeout)

        self._handle = loop.call_later(seconds, extend)

    def cancel(self) -> None:
        self._handle.cancel()
