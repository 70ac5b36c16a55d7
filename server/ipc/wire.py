"""The messages between the HTTP process and the engine process, as length-prefixed MessagePack.

HTTP → engine   Load, Start, then any number of Commands
engine → HTTP   Ready or Refused, then an Update after each step or batch of commands
"""

import socket
import struct
from typing import Any

from msgspec import Struct, msgpack

from klpm.engine.options import EngineOptions
from klpm.engine.protocol import (
    CacheChange,
    EngineInfo,
    EngineStats,
    Submission,
    TokenEvent,
    Vocabulary,
)

HEADER = struct.Struct("<I")


class Load(Struct):
    """Sent as early as possible, so that the weights load while the tokenizer does."""

    path: bytes
    """Bytes, because a file name need not be valid UTF-8."""
    options: EngineOptions


class Start(Struct):
    text_vocab_size: int | None
    tenant_weights: list[float] = []
    reports_changes: bool = False
    """Whether updates tell of the pages that enter and leave the cache."""


class Ready(Struct, tag=True):
    info: EngineInfo
    stats: EngineStats


class Refused(Struct, tag=True):
    reason: str


class Commands(Struct):
    """Applied between two steps, in the order of the fields."""

    vocabulary: Vocabulary | None = None
    """Sent once, with the first request that has a grammar."""
    reset_prefix_cache: bool = False
    add: list[Submission] = []
    abort: list[int] = []


class Update(Struct, array_like=True, gc=False):
    events: list[TokenEvent]
    stats: EngineStats
    changes: list[CacheChange] = []


def pack(message: Struct) -> bytes:
    payload = msgpack.encode(message)
    return HEADER.pack(len(payload)) + payload


def receive(sock: socket.socket, kind: Any) -> Any:
    """Blocks for one message and reads nothing past it. Raises ConnectionError at the end."""
    (size,) = HEADER.unpack(_read(sock, HEADER.size))
    return msgpack.decode(_read(sock, size), type=kind)


def _read(sock: socket.socket, size: int) -> bytearray:
    data = bytearray()
    while len(data) < size:
        part = sock.recv(size - len(data), socket.MSG_WAITALL)
        if not part:
            raise ConnectionError("the other process closed the socket")
        data += part
    return data
