"""Which pages are in which files. The files themselves are the business of engine/storage."""

import secrets
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from sortedcontainers import SortedDict


class Place(NamedTuple):
    file: str
    row: int


class DiskTier:
    """Whole files are evicted, the least recently used first."""

    def __init__(
        self,
        *,
        capacity: int,
        file_bytes: Callable[[int], int],
        files: Mapping[str, Sequence[bytes]],
    ) -> None:
        """`files` has the labels in each file, the oldest first. `file_bytes` takes their count."""
        self.places = SortedDict()
        """By label."""
        self.used_bytes = 0
        """Includes the files that are still being written."""
        self._capacity, self._file_bytes = capacity, file_bytes
        self._files: OrderedDict[str, Sequence[bytes]] = OrderedDict()
        self._reserved: dict[str, int] = {}
        self._removed: list[str] = []
        for file, labels in files.items():
            self.used_bytes += file_bytes(len(labels))
            self._add(file, labels)
        self._make_room(0)

    @property
    def files(self) -> list[str]:
        return list(self._files)

    @property
    def has_removed(self) -> bool:
        return bool(self._removed)

    def take_removed(self) -> list[str]:
        """The files that are to be deleted."""
        removed, self._removed = self._removed, []
        return removed

    def touch(self, label: bytes) -> None:
        place = self.places.get(label)
        if place:
            self._files.move_to_end(place.file)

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

    def finish(self, file: str, labels: Sequence[bytes], succeeded: bool) -> None:
        """A reserved file has been written, or has failed."""
        if self._reserved.pop(file, None) is None:
            return  # It was cleared meanwhile.
        if succeeded:
            self._add(file, labels)
        else:
            self.used_bytes -= self._file_bytes(len(labels))
            self._removed.append(file)  # Some ranks may have written their part.

    def remove(self, file: str) -> None:
        if file not in self._files:
            return
        labels = self._files.pop(file)
        for label in labels:
            place = self.places.get(label)
            if place and place.file == file:
                del self.places[label]
        self.used_bytes -= self._file_bytes(len(labels))
        self._removed.append(file)

    def clear(self) -> None:
        for kept in (self.places, self._files, self._reserved, self._removed):
            kept.clear()
        self.used_bytes = 0

    def _add(self, file: str, labels: Sequence[bytes]) -> None:
        self._files[file] = labels
        for row, label in enumerate(labels):
            self.places[label] = Place(file, row)

    def _make_room(self, size: int) -> None:
        while self.used_bytes + size > self._capacity:
            self.remove(next(iter(self._files)))
