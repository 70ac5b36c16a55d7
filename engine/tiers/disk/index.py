"""Which pages are in which files. It touches no file: `Disk` does that."""

import secrets
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from sortedcontainers import SortedDict

EVICTED_PER_WRITTEN_BYTE = 2
"""On a full file system. Evicting until it has room could empty the cache, since some file systems
report freed space late, and a quota's room is not reported at all."""


class Location(NamedTuple):
    file: str
    row: int


class DiskIndex:
    """Whole files are evicted, the least recently used first."""

    def __init__(
        self,
        *,
        capacity: int,
        file_bytes: Callable[[int], int],
        files: Mapping[str, Sequence[bytes]],
    ) -> None:
        """`files` has the hashes in each file, the oldest first. `file_bytes` takes their count."""
        self.pages = SortedDict()
        """By page hash."""
        self.used_bytes = 0
        """Includes the files that are still being written."""
        self.removed: list[str] = []
        """Files whose deletion is yet to be ordered."""
        self._capacity, self._file_bytes = capacity, file_bytes
        self._files: OrderedDict[str, Sequence[bytes]] = OrderedDict()
        self._reserved: dict[str, int] = {}
        for file, hashes in files.items():
            self.used_bytes += file_bytes(len(hashes))
            self._add(file, hashes)
        self._make_room(0)

    @property
    def files(self) -> list[str]:
        return list(self._files)

    def touch(self, page_hash: bytes) -> None:
        location = self.pages.get(page_hash)
        if location:
            self._files.move_to_end(location.file)

    def reserve(self, num_pages: int) -> str | None:
        """Makes room for a new file and names it, unless unfinished files take the room."""
        size = self._file_bytes(num_pages)
        if sum(self._reserved.values()) + size > self._capacity:
            return None
        self._make_room(size)
        file = secrets.token_hex(16)
        self._reserved[file] = size
        self.used_bytes += size
        return file

    def finish(self, file: str, hashes: Sequence[bytes], succeeded: bool) -> None:
        """A reserved file has been written, or has failed."""
        if self._reserved.pop(file, None) is None:
            return  # It was cleared meanwhile.
        if succeeded:
            self._add(file, hashes)
        else:
            self.used_bytes -= self._file_bytes(len(hashes))
            self.removed.append(file)  # Some ranks may have written their part.

    def shrink(self, file: str) -> None:
        """Evicts more than a reserved file takes, since writing it found the file system full."""
        target = self.used_bytes - EVICTED_PER_WRITTEN_BYTE * self._reserved.get(file, 0)
        while self.used_bytes > target and self._files:
            self.remove(next(iter(self._files)))

    def remove(self, file: str) -> None:
        if file not in self._files:
            return
        hashes = self._files.pop(file)
        for page_hash in hashes:
            location = self.pages.get(page_hash)
            if location and location.file == file:
                del self.pages[page_hash]
        self.used_bytes -= self._file_bytes(len(hashes))
        self.removed.append(file)

    def clear(self) -> None:
        for kept in (self.pages, self._files, self._reserved, self.removed):
            kept.clear()
        self.used_bytes = 0

    def _add(self, file: str, hashes: Sequence[bytes]) -> None:
        self._files[file] = hashes
        for row, page_hash in enumerate(hashes):
            self.pages[page_hash] = Location(file, row)

    def _make_room(self, size: int) -> None:
        while self.used_bytes + size > self._capacity:
            self.remove(next(iter(self._files)))
