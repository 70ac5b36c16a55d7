"""Writes a file past the operating system's page cache, where the file system allows that.

Filling that cache takes about eight times the processor time, which a CPU would take from the
model, and pushes out files that are more use there.
"""

import errno
import fcntl
import io
import mmap
import os
from contextlib import suppress
from typing import Any

_PIECE_BYTES = 2 << 20
_DIRECT = getattr(os, "O_DIRECT", 0)


class DirectWriter(io.RawIOBase):
    """Such writes must be aligned in memory and in the file, so they go through one piece."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._piece = memoryview(mmap.mmap(-1, _PIECE_BYTES, flags=mmap.MAP_PRIVATE))
        self._filled = 0
        self._is_direct = False
        with suppress(OSError):
            self._set_direct(True)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        whole = memoryview(data).cast("B")
        rest = whole
        while rest:
            size = min(len(rest), _PIECE_BYTES - self._filled)
            self._piece[self._filled : self._filled + size] = rest[:size]
            self._filled += size
            rest = rest[size:]
            if self._filled == _PIECE_BYTES:
                self._write_piece()
        return len(whole)

    def flush(self) -> None:
        """What follows is no longer aligned, so it is written in the usual way."""
        if self._filled:
            self._set_direct(False)
            self._write_piece()

    def _write_piece(self) -> None:
        rest = self._piece[: self._filled]
        self._filled = 0
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except OSError as error:
                if not (self._is_direct and error.errno == errno.EINVAL):
                    raise
                self._set_direct(False)  # Some file systems refuse it only now.

    def _set_direct(self, is_direct: bool) -> None:
        fcntl.fcntl(self._descriptor, fcntl.F_SETFL, _DIRECT if is_direct else 0)
        self._is_direct = is_direct
