"""One file of KV pages. docs/tiers.md describes the format, which later releases must read.

It is a safetensors file. It is read and written here, since that library would copy every page
while it holds the GIL, and cannot read into memory that is already pinned.
"""

import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import RawIOBase
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xxhash
from msgspec import DecodeError, Struct, field, json
from numpy.typing import NDArray

FORMAT, VERSION = "klpm-kv", "1"

_LENGTH = struct.Struct("<Q")
_HEADER_BYTES = 1024
"""Counting the length field. Spaces pad the header, so a file's size follows from its pages."""
_CHECKSUM_BYTES = 16
_LONGEST_NAME = 80

HostMemory = NDArray[np.uint8]
"""It has a row of bytes for each host page."""


class DamagedError(Exception):
    """The file does not hold what it should."""


class Metadata(Struct, frozen=True):
    format: str
    version: str
    fingerprint: str
    model: str
    """Only for display."""
    block_size: str
    hashes_checksum: str = field(name="labels_checksum")


class _Tensor(Struct, frozen=True):
    dtype: str
    shape: tuple[int, int]
    data_offsets: tuple[int, int]


class Header(Struct, frozen=True):
    metadata: Metadata = field(name="__metadata__")
    page_hashes: _Tensor = field(name="labels")
    checksums: _Tensor
    pages: _Tensor

    @property
    def num_pages(self) -> int:
        count, _ = self.pages.shape
        return count


def read_header(file: BinaryIO) -> Header:
    data = file.read(_HEADER_BYTES)
    try:
        header = json.decode(data[_LENGTH.size :], type=Header)
    except (DecodeError, UnicodeDecodeError):
        raise DamagedError("its header cannot be read") from None
    if (header.metadata.format, header.metadata.version) != (FORMAT, VERSION):
        raise DamagedError("it has another format")
    return header


@dataclass(frozen=True, kw_only=True)
class PageFiles:
    """Reads and writes the files of one rank of one model. Raises OSError or DamagedError."""

    fingerprint: str
    rank: int
    model: str
    block_size: int
    hash_bytes: int
    page_bytes: int

    def file_bytes(self, num_pages: int) -> int:
        return _HEADER_BYTES + num_pages * (self.hash_bytes + _CHECKSUM_BYTES + self.page_bytes)

    def write(
        self,
        file: RawIOBase,
        hashes: Sequence[bytes],
        memory: HostMemory,
        host_pages: Sequence[int],
    ) -> None:
        name = self.model[-_LONGEST_NAME:].encode("ascii", errors="replace").decode()
        metadata = Metadata(
            format=FORMAT,
            version=VERSION,
            fingerprint=self.fingerprint,
            model=name,
            block_size=str(self.block_size),
            hashes_checksum=xxhash.xxh3_128_hexdigest(b"".join(hashes)),
        )
        text = json.encode(self._header(metadata, len(hashes))).ljust(_HEADER_BYTES - _LENGTH.size)
        checksums = [
            self._checksum(page_hash, memory[host_page])
            for page_hash, host_page in zip(hashes, host_pages, strict=True)
        ]
        file.write(b"".join([_LENGTH.pack(len(text)), text, *hashes, *checksums]))
        for _, span in spans(host_pages):
            file.write(memory[span].data)

    def page_hashes_in(self, path: Path) -> list[bytes]:
        size = self.hash_bytes
        with path.open("rb") as file:
            header = self._checked_header(file)
            data = file.read(header.num_pages * size)
        if xxhash.xxh3_128_hexdigest(data) != header.metadata.hashes_checksum:
            raise DamagedError("its labels are damaged")
        return [data[start : start + size] for start in range(0, len(data), size)]

    def read(
        self,
        path: Path,
        rows: Sequence[int],
        hashes: Sequence[bytes],
        memory: HostMemory,
        host_pages: Sequence[int],
    ) -> None:
        """Reads `rows`, which ascend, into `host_pages`. Those hold junk if this raises."""
        with path.open("rb", buffering=0) as file:
            header = self._checked_header(file)
            if rows[-1] >= header.num_pages:
                raise DamagedError("it has too few pages")
            file.seek(_start_of(header.checksums))
            checksums = file.read(header.num_pages * _CHECKSUM_BYTES)
            for run, span in spans(rows):
                file.seek(_start_of(header.pages) + span.start * self.page_bytes)
                _prefetch(file, (span.stop - span.start) * self.page_bytes)
                for _, host_span in spans(host_pages[run]):
                    if file.readinto(memory[host_span].data) != memory[host_span].nbytes:
                        raise DamagedError("it is cut short")
        for row, page_hash, host_page in zip(rows, hashes, host_pages, strict=True):
            stored = checksums[row * _CHECKSUM_BYTES : (row + 1) * _CHECKSUM_BYTES]
            if stored != self._checksum(page_hash, memory[host_page]):
                raise DamagedError("a checksum is wrong")

    def _checksum(self, page_hash: bytes, page: NDArray[np.uint8]) -> bytes:
        """Covers the page's identity as well as its bytes, so that a misplaced page fails too."""
        checksum = xxhash.xxh3_128(f"{self.fingerprint} {self.rank} ".encode() + page_hash)
        checksum.update(page.data)
        return checksum.digest()

    def _header(self, metadata: Metadata, num_pages: int) -> Header:
        tensors, start = [], 0
        for row_bytes in (self.hash_bytes, _CHECKSUM_BYTES, self.page_bytes):
            end = start + num_pages * row_bytes
            tensors.append(_Tensor("U8", (num_pages, row_bytes), (start, end)))
            start = end
        return Header(metadata, *tensors)

    def _checked_header(self, file: BinaryIO) -> Header:
        header = read_header(file)
        if header.metadata.fingerprint != self.fingerprint:
            raise DamagedError("it is of another model")
        if header != self._header(header.metadata, header.num_pages):
            raise DamagedError("its tensors have the wrong shapes")
        if os.fstat(file.fileno()).st_size != self.file_bytes(header.num_pages):
            raise DamagedError("it has the wrong size")
        return header


def spans(numbers: Sequence[int]) -> Iterator[tuple[slice, slice]]:
    """Yields, for each run of consecutive numbers, its slice of the list and its range."""
    start = 0
    for end in range(1, len(numbers) + 1):
        if end == len(numbers) or numbers[end] != numbers[end - 1] + 1:
            yield slice(start, end), slice(numbers[start], numbers[end - 1] + 1)
            start = end


def _start_of(tensor: _Tensor) -> int:
    start, _ = tensor.data_offsets
    return _HEADER_BYTES + start


def _prefetch(file: BinaryIO, size: int) -> None:
    """Asks the disk for the whole range at once, since Linux reads ahead only in small steps."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), file.tell(), size, os.POSIX_FADV_WILLNEED)
