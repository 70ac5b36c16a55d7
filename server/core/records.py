"""Writes the request log and the trace. Neither holds any text, and neither can hold up a reply."""

import logging
import os
import secrets
import stat
import sys
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from hashlib import blake2b
from queue import SimpleQueue
from threading import Thread
from typing import Any

from msgspec import json

from klpm.engine.cache.radix_tree import TOKEN_BYTES, Key, common_length
from klpm.engine.errors import StartupError

logger = logging.getLogger("klpm")

_MOST_PENDING_BYTES = 64 << 20
_BYTES_PER_LINE = 1024
_CLOSING_SECONDS = 2
_ID_BYTES = 6
"""Such ids are exact in any JSON reader."""
_MOST_BLOCKS = 2**17


class LineWriter:
    """Writes JSON lines from a thread. It drops those that the file cannot take."""

    def __init__(self, name: str, descriptor: int) -> None:
        self._name, self._descriptor = name, descriptor
        self._pending: SimpleQueue[tuple[Callable[[], Any], int] | None] = SimpleQueue()
        self._queued_bytes = self._finished_bytes = 0
        """Only one thread adds to each."""
        self._has_warned = False
        self._thread = Thread(target=self._write_all, name=name, daemon=True)
        self._thread.start()

    def write(self, make_line: Callable[[], Any], size: int = 0) -> None:
        """`make_line` is called in the thread, and holds on to `size` bytes until then."""
        if self._queued_bytes - self._finished_bytes > _MOST_PENDING_BYTES:
            self._warn("its file is too slow")
        else:
            self._queued_bytes += size + _BYTES_PER_LINE
            self._pending.put((make_line, size + _BYTES_PER_LINE))

    def close(self) -> None:
        self._pending.put(None)
        self._thread.join(_CLOSING_SECONDS)

    def _write_all(self) -> None:
        for make_line, size in iter(self._pending.get, None):
            self._write_whole(json.encode(make_line()) + b"\n")
            self._finished_bytes += size
        os.close(self._descriptor)

    def _write_whole(self, line: bytes) -> None:
        written = 0
        try:
            while written < len(line):
                written += os.write(self._descriptor, line[written:])
        except OSError as error:
            self._warn(str(error.strerror))
            with suppress(OSError):  # Half a line would spoil the next one too.
                end = os.lseek(self._descriptor, -written, os.SEEK_CUR)
                if written:
                    os.ftruncate(self._descriptor, end)

    def _warn(self, cause: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            logger.warning("%s is losing lines: %s", self._name, cause)


def open_request_log() -> LineWriter:
    return LineWriter("--enable-log-requests", os.dup(sys.stdout.fileno()))


class TraceRecorder:
    """Appends sequences to a trace, in the format that analysis/traces.py reads.

    A block's id is a hash of all tokens up to its end, under a key that is never stored. So nobody
    can test a guess of the text against the file.
    """

    def __init__(self, path: str) -> None:
        try:
            descriptor = _open_to_append(os.path.expanduser(path))
        except OSError as error:
            raise StartupError(f"--record-trace {path}: {error.strerror}") from None
        self._writer, self._key = LineWriter("--record-trace", descriptor), secrets.token_bytes(32)
        self._last_children: OrderedDict[bytes, tuple[bytes, int]] = OrderedDict()
        """By a block's hash: the tokens and the id of the block that followed it most lately."""

    def record(
        self, sequence: Key, *, prompt_length: int, reply_length: int, age: float, block_size: int
    ) -> None:
        """`sequence` is all that was computed of a request that arrived `age` seconds ago."""
        line = {
            "timestamp": round((time.time() - age) * 1000, 3),
            "input_length": prompt_length,
            "output_length": reply_length,
            "block_size": block_size,
            "computed_length": len(sequence.tokens) // TOKEN_BYTES,
        }
        make_line = partial(self._with_blocks, line, sequence, block_size * TOKEN_BYTES)
        self._writer.write(make_line, len(sequence.tokens))

    def close(self) -> None:
        self._writer.close()

    def _with_blocks(self, line: dict[str, Any], sequence: Key, size: int) -> dict[str, Any]:
        ids, forks, parent = [], [], sequence.salt
        for start in range(0, len(sequence.tokens), size):
            tokens = sequence.tokens[start : start + size]
            own = blake2b(parent + tokens, key=self._key, digest_size=16).digest()
            ids.append(int.from_bytes(own[:_ID_BYTES]))
            other_tokens, other_id = self._last_children.pop(parent, (tokens, ids[-1]))
            if other_id != ids[-1] and (
                shared := common_length(tokens, other_tokens) // TOKEN_BYTES
            ):
                forks.append([ids[-1], other_id, shared])
            self._last_children[parent] = tokens, ids[-1]
            if len(self._last_children) > _MOST_BLOCKS:
                self._last_children.popitem(last=False)
            parent = own
        return line | {"hash_ids": ids, "forks": forks}


def _open_to_append(path: str) -> int:
    """Drops half a line that a killed server has left at the end of a trace."""
    descriptor = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        with open(path, "rb") as file:
            start = max(0, file.seek(0, os.SEEK_END) - _MOST_PENDING_BYTES // 4)
            file.seek(start)
            whole, newline, rest = file.read().rpartition(b"\n")
        if rest.startswith(b'{"timestamp":') and not rest.endswith(b"}"):
            os.ftruncate(descriptor, start + len(whole + newline))
        elif rest:
            os.write(descriptor, b"\n")
    return descriptor
