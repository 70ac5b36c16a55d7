"""What the tiers tell every rank to do with its share of the KV cache. Plain data.

A host page is room for one page in host memory.
"""

from typing import NamedTuple

from msgspec import Struct


class Read(Struct, frozen=True, tag=True):
    """Fills host pages from these rows of a file, which must hold these page hashes."""

    file: str
    rows: list[int]
    hashes: list[bytes]
    host_pages: list[int]


class Write(Struct, frozen=True, tag=True):
    file: str
    hashes: list[bytes]
    host_pages: list[int]


class Delete(Struct, frozen=True, tag=True):
    """Deletes these files, and enough of other models' files that `own_bytes` fit under the cap."""

    files: list[str]
    own_bytes: int


class Sweep(Struct, frozen=True, tag=True):
    """Deletes all of this model's files but those kept."""

    kept: list[str]
    other_models_too: bool


DiskOrder = Read | Write | Delete | Sweep


class Transfers(Struct):
    """Pages are saved first, then restored. The disk's work begins after both."""

    saved_pages: list[int] = []
    saved_host_pages: list[int] = []
    restored_pages: list[int] = []
    restored_host_pages: list[int] = []
    disk_orders: list[DiskOrder] = []

    def __bool__(self) -> bool:
        return bool(self.saved_pages or self.restored_pages or self.disk_orders)


class Outcome(NamedTuple):
    order: DiskOrder
    succeeded: bool
    """On every rank."""
    seconds: float
    is_full: bool = False
    """After a write: some rank is short of space, and has no other model's files to delete."""
