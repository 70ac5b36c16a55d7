"""Extends uvicorn's HTTP/1 connection with limits on headers, declined upgrades and HTTP/1.0."""

import asyncio
from contextlib import suppress
from http import HTTPStatus
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from klpm.server.http.timer import ClientTimer

_HEAD_SECONDS = 30
_MAX_HEAD_BYTES = 64 << 10


class Connection(HttpToolsProtocol):
    """The *head* of a request is its first line and its headers."""

    _is_in_head = False
    _head_bytes = 0
    _head_timer: ClientTimer | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._start_head_timer()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_head_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        self._head_bytes += len(data)
        try:
            self._parse(data)
        except httptools.HttpParserError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, f"the request is not valid HTTP/1.1: {error}")
            return
        if self._is_in_head and self._head_bytes > _MAX_HEAD_BYTES:
            message = f"the headers are over the limit of {_MAX_HEAD_BYTES} bytes"
            self._refuse(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, message)
        elif self.cycle is None or self.cycle.response_complete:
            self._start_head_timer()

    def _parse(self, data: bytes) -> None:
        """Declines every offer of another protocol, such as Java's and curl's `Upgrade: h2c`.

        The parser stops at the end of such a head, and takes the body for the new protocol. So
        a new parser reads the request again, without the offer.
        """
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as upgrade:
                (end_of_head,) = upgrade.args
                data = self._head_without_upgrade() + data[end_of_head:]
            self.parser = httptools.HttpRequestParser(self)
            with suppress(AttributeError):  # As in uvicorn. httptools has it from 0.6.3.
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)

    def _head_without_upgrade(self) -> bytes:
        method = self.parser.get_method()
        if method == b"CONNECT":  # It counts as an upgrade whatever its headers are.
            raise httptools.HttpParserError("CONNECT is not supported")
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (method, self.url, version)]
        lines += [name + b": " + value for name, value in self.headers if name != b"upgrade"]
        return b"\r\n".join(lines) + b"\r\n\r\n"

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._is_in_head = True
        self._head_bytes = 0

    def on_headers_complete(self) -> None:
        self._is_in_head = False
        self._stop_head_timer()
        if self.parser.should_upgrade():
            return
        super().on_headers_complete()
        if self.scope["http_version"] == "1.0":
            _answer_in_http_1_0(self.cycle)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _start_head_timer(self) -> None:
        if self._head_timer is None:  # New bytes do not restart a running timer.
            self._head_timer = ClientTimer(_HEAD_SECONDS, self._on_head_timeout)

    def _stop_head_timer(self) -> None:
        if self._head_timer is not None:
            self._head_timer.cancel()
            self._head_timer = None

    def _on_head_timeout(self) -> None:
        if self._is_in_head:
            message = f"the headers did not arrive within {_HEAD_SECONDS} s"
            self._refuse(HTTPStatus.REQUEST_TIMEOUT, message)
        else:
            self.transport.close()  # A client would take a 408 for the answer to its next request.

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        """Sends a plain-text error and closes. Without a whole head, the dialect is unknown."""
        if self.transport.is_closing():
            return
        body = message.encode()
        head = (
            f"HTTP/1.1 {status.value} {status.phrase}\r\n"
            "content-type: text/plain; charset=utf-8\r\n"
            f"content-length: {len(body)}\r\n"
            "connection: close\r\n\r\n"
        )
        self.transport.write(head.encode() + body)
        self.transport.close()


def _answer_in_http_1_0(cycle: RequestResponseCycle) -> None:
    """Turns off `100 Continue` and chunks, which HTTP/1.0 lacks. A stream ends with the socket."""
    cycle.waiting_for_100_continue = False
    send = cycle.send
    is_stream = False

    async def send_unchunked(message: Any) -> None:
        nonlocal is_stream
        if message["type"] == "http.response.start":
            is_stream = b"content-length" not in dict(message.get("headers", ()))
            if is_stream:
                cycle.chunked_encoding = False
        elif is_stream:
            await cycle.flow.drain()  # So that no other part is sent between the next two steps.
            cycle.expected_content_length = len(message.get("body", b""))
        await send(message)

    cycle.send = send_unchunked  # type: ignore[method-assign]
