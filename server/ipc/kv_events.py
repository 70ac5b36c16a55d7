"""Publishes the cache's changes over ZeroMQ, as vLLM's KV events.

It runs in the HTTP process, and neither socket ever blocks: each drops what a reader is too slow
for, which that reader sees as a gap in the sequence numbers.
"""

import time
from collections import deque
from collections.abc import Sequence
from itertools import count
from typing import Annotated, Any, Literal

import msgspec

from klpm.engine.errors import StartupError
from klpm.engine.protocol import CacheChange

_FLAG = "--kv-events-config"
_NUMBER_BYTES = 8
_END_OF_REPLAY = b"\xff" * _NUMBER_BYTES
_MEDIUM = "GPU"
"""What routers call the pool, whatever its device."""
_Count = Annotated[int, msgspec.Meta(ge=1, le=2**30)]


class _Config(msgspec.Struct, forbid_unknown_fields=True):
    enable_kv_cache_events: bool = False
    publisher: Literal["zmq", "null"] | None = None
    endpoint: str = "tcp://*:5557"
    replay_endpoint: str | None = None
    buffer_steps: _Count = 10_000
    hwm: _Count = 100_000
    topic: str = ""


def open_publisher(text: str | None) -> "Publisher | None":
    try:
        config = msgspec.json.decode("{}" if text is None else text, type=_Config)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise StartupError(f"{_FLAG}: {error}") from None
    if config.enable_kv_cache_events and config.publisher != "null":
        return Publisher(config)
    if config != _Config(config.enable_kv_cache_events, config.publisher and "null"):
        raise StartupError(f"{_FLAG} has no effect unless enable_kv_cache_events is true, with zmq")
    return None


class Publisher:
    def __init__(self, config: _Config) -> None:
        try:
            import zmq.asyncio
        except ImportError:
            raise StartupError(f"{_FLAG} needs pyzmq: pip install pyzmq") from None
        self._topic, self._numbers = config.topic.encode(), count()
        self._sent: deque[tuple[bytes, bytes]] = deque(
            maxlen=config.buffer_steps if config.replay_endpoint else 0
        )
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.set_hwm(config.hwm)
        self._replay = None
        endpoint = config.endpoint
        try:
            # As in vLLM, a socket listens on a wildcard or a path, and connects to anything else.
            listens = "*" in endpoint or "::" in endpoint or endpoint.startswith("ipc://")
            (self._socket.bind if listens else self._socket.connect)(endpoint)
            if config.replay_endpoint:
                endpoint = config.replay_endpoint
                self._replay = zmq.asyncio.Socket(self._context, zmq.ROUTER)
                self._replay.set_hwm(config.buffer_steps + 1)
                self._replay.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise StartupError(f"{_FLAG}: cannot use {endpoint}: {error.strerror}") from None

    def publish(self, changes: Sequence[CacheChange]) -> None:
        number = next(self._numbers).to_bytes(_NUMBER_BYTES)
        batch = msgspec.msgpack.encode([time.time(), list(map(_event, changes)), 0])
        self._socket.send_multipart([self._topic, number, batch])
        self._sent.append((number, batch))

    async def replay(self) -> None:
        """Answers each request for the batches from some sequence number on."""
        while self._replay:
            client, *_, first = await self._replay.recv_multipart()
            for number, batch in list(self._sent):
                if number >= first:
                    await self._replay.send_multipart([client, b"", self._topic, number, batch])
            await self._replay.send_multipart([client, b"", b"", _END_OF_REPLAY, b""])

    def close(self) -> None:
        if self._replay:
            self._replay.close(linger=0)
        self._context.destroy(linger=0)


def _event(change: CacheChange) -> dict[str, Any]:
    if change.kind == "cleared":
        return {"type": "AllBlocksCleared"}
    if change.kind == "removed":
        return {"type": "BlockRemoved", "block_hashes": change.hashes, "medium": _MEDIUM}
    token_ids = memoryview(change.tokens).cast("i").tolist()
    return {
        "type": "BlockStored",
        "block_hashes": change.hashes,
        "parent_block_hash": change.parent,
        "token_ids": token_ids,
        "block_size": len(token_ids) // len(change.hashes),
        "lora_id": None,
        "medium": _MEDIUM,
        "lora_name": None,
    }
