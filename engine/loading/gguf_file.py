"""Parses the header of a GGUF file: its metadata, and where each tensor lies.

`gguf.GGUFReader` makes NumPy views for every token and merge, which takes 8 s for the demo model
and would be paid in each process. This takes under 0.1 s.
"""

import math
import mmap
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gguf import GGML_QUANT_SIZES, GGMLQuantizationType, GGUFValueType

from klpm.engine.errors import StartupError
from klpm.kernels.arithmetic import round_up

_MAGIC = b"GGUF"
_DEFAULT_ALIGNMENT = 32
_UINT32 = GGUFValueType.UINT32
_UINT64 = GGUFValueType.UINT64
_STRING = GGUFValueType.STRING
_ARRAY = GGUFValueType.ARRAY
_STRUCT_CODES: dict[int, str] = {
    GGUFValueType.UINT8: "B",
    GGUFValueType.INT8: "b",
    GGUFValueType.UINT16: "H",
    GGUFValueType.INT16: "h",
    GGUFValueType.UINT32: "I",
    GGUFValueType.INT32: "i",
    GGUFValueType.FLOAT32: "f",
    GGUFValueType.BOOL: "?",
    GGUFValueType.UINT64: "Q",
    GGUFValueType.INT64: "q",
    GGUFValueType.FLOAT64: "d",
}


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
            if file.read(len(_MAGIC)) != _MAGIC:
                raise StartupError(f"{path}: not a GGUF file; pass a .gguf file or a model folder")
            (version,) = struct.unpack("<I", file.read(4))
            if version not in (2, 3):
                raise StartupError(
                    f"{path}: only little-endian GGUF versions 2 and 3 are supported"
                )
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                return _parse(path, _Cursor(data, file.tell()))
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
            element_kind = self.value(_UINT32)
            count = self.value(_UINT64)
            return self.values(element_kind, count)
        return self.values(kind, 1)[0]

    def values(self, kind: int, count: int) -> list[Any]:
        if kind == _ARRAY:
            return [self.value(kind) for _ in range(count)]
        if kind == _STRING:
            return self._strings(count)
        layout = struct.Struct(f"<{count}{_STRUCT_CODES[kind]}")
        values = layout.unpack_from(self.data, self.position)
        self.position += layout.size
        return list(values)

    def _strings(self, count: int) -> list[str]:
        """Each is an 8-byte length and then UTF-8. Hot: it reads every token and merge."""
        data, end = self.data, self.position
        read_length = struct.Struct("<Q").unpack_from
        strings = []
        for _ in range(count):
            start = end + 8
            end = start + read_length(data, end)[0]
            if end > len(data):
                raise IndexError
            strings.append(data[start:end].decode(errors="replace"))
        self.position = end
        return strings


class _TensorEntry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: int
    offset: int
    """From the start of the data, which follows the last entry."""


def _read_tensor_entry(cursor: _Cursor) -> _TensorEntry:
    name = cursor.value(_STRING)
    num_dimensions = cursor.value(_UINT32)
    sizes = cursor.values(_UINT64, num_dimensions)
    kind = cursor.value(_UINT32)
    offset = cursor.value(_UINT64)
    return _TensorEntry(name=name, shape=tuple(reversed(sizes)), kind=kind, offset=offset)


def _parse(path: Path, cursor: _Cursor) -> GgufHeader:
    num_tensors, num_keys = cursor.values(_UINT64, 2)
    metadata = {}
    for _ in range(num_keys):
        key = cursor.value(_STRING)
        kind = cursor.value(_UINT32)
        metadata[key] = cursor.value(kind)
    if metadata.get("split.count", 1) > 1:
        raise StartupError(f"{path}: a split GGUF is not supported; merge it with llama-gguf-split")
    entries = [_read_tensor_entry(cursor) for _ in range(num_tensors)]
    data_start = round_up(cursor.position, metadata.get("general.alignment", _DEFAULT_ALIGNMENT))
    tensors = {}
    for name, shape, kind, offset in entries:
        if kind not in GGML_QUANT_SIZES:
            raise StartupError(f"{path}: tensor {name!r} has the unknown type {kind}")
        tensors[name] = tensor = GgufTensor(shape, GGMLQuantizationType(kind), data_start + offset)
        if tensor.offset + tensor.num_bytes > len(cursor.data):
            raise StartupError(f"{path}: the file is truncated, at tensor {name!r}")
    return GgufHeader(metadata, tensors)
