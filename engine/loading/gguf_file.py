"""Parses the header of a GGUF file: its metadata, and where each tensor lies.

`gguf.GGUFReader` makes NumPy views for every token and merge, which takes 8 s for the demo model
and would be paid in each process. This takes under 0.1 s.
"""

import math
import mmap
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gguf import GGML_QUANT_SIZES, GGMLQuantizationType

from klpm.engine.errors import StartupError

_UINT32, _STRING, _ARRAY, _UINT64 = 4, 8, 9, 10
_FORMATS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))


@dataclass(frozen=True)
class GgufTensor:
    shape: tuple[int, ...]
    """Rows first, as in torch."""
    type: GGMLQuantizationType
    offset: int
    """From the start of the file."""

    @property
    def row_bytes(self) -> int:
        block_length, block_bytes = GGML_QUANT_SIZES[self.type]
        return self.shape[-1] // block_length * block_bytes

    @property
    def num_bytes(self) -> int:
        return math.prod(self.shape[:-1]) * self.row_bytes


@dataclass(frozen=True)
class GgufHeader:
    metadata: dict[str, Any]
    tensors: dict[str, GgufTensor]


def read_gguf_header(path: Path) -> GgufHeader:
    """Also checks that the file is long enough to hold every tensor."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
            if start[:4] != b"GGUF":
                raise StartupError(f"{path}: not a GGUF file; pass a .gguf file or a model folder")
            if struct.unpack("<I", start[4:])[0] not in (2, 3):
                raise StartupError(
                    f"{path}: only little-endian GGUF versions 2 and 3 are supported"
                )
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                return _parse(path, _Cursor(data, len(start)))
    except StartupError:
        raise
    except OSError as error:
        raise StartupError(f"{path}: {error.strerror}") from None
    except (struct.error, ArithmeticError, LookupError, RecursionError, TypeError):
        raise StartupError(f"{path}: the GGUF header is truncated or corrupt") from None


class _Cursor:
    def __init__(self, data: mmap.mmap, position: int) -> None:
        self.data = data
        self.position = position

    def value(self, kind: int) -> Any:
        if kind == _ARRAY:
            return self.values(self.value(_UINT32), self.value(_UINT64))
        return self.values(kind, 1)[0]

    def values(self, kind: int, count: int) -> list[Any]:
        if kind == _ARRAY:
            return [self.value(kind) for _ in range(count)]
        if kind == _STRING:
            return self._strings(count)
        layout = struct.Struct(f"<{count}{_FORMATS[kind]}")
        values = layout.unpack_from(self.data, self.position)
        self.position += layout.size
        return list(values)

    def _strings(self, count: int) -> list[str]:
        data, end, read_length = self.data, self.position, struct.Struct("<Q").unpack_from
        strings = []
        for _ in range(count):
            start = end + 8
            end = start + read_length(data, end)[0]
            if end > len(data):
                raise IndexError
            strings.append(data[start:end].decode(errors="replace"))
        self.position = end
        return strings


def _parse(path: Path, cursor: _Cursor) -> GgufHeader:
    num_tensors, num_keys = cursor.values(_UINT64, 2)
    metadata = {cursor.value(_STRING): cursor.value(cursor.value(_UINT32)) for _ in range(num_keys)}
    if metadata.get("split.count", 1) > 1:
        raise StartupError(f"{path}: a split GGUF is not supported; merge it with llama-gguf-split")
    entries = []
    for _ in range(num_tensors):
        name, sizes = cursor.value(_STRING), cursor.values(_UINT64, cursor.value(_UINT32))
        entries.append((name, tuple(reversed(sizes)), cursor.value(_UINT32), cursor.value(_UINT64)))
    data_start = cursor.position + -cursor.position % metadata.get("general.alignment", 32)
    tensors = {}
    for name, shape, kind, offset in entries:
        if kind not in GGML_QUANT_SIZES:
            raise StartupError(f"{path}: tensor {name!r} has the unknown type {kind}")
        tensors[name] = tensor = GgufTensor(shape, GGMLQuantizationType(kind), data_start + offset)
        if tensor.offset + tensor.num_bytes > len(cursor.data):
            raise StartupError(f"{path}: the file is truncated, at tensor {name!r}")
    return GgufHeader(metadata, tensors)
