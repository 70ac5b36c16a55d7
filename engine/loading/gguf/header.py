"""Parses the header of a GGUF file: its metadata, and where each tensor lies.

`gguf.GGUFReader` makes NumPy views for every token and merge, which takes 8 s for the demo model
and would be paid in each process. This skips them, and decodes them only on demand.
"""

import math
import mmap
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from gguf import GGML_QUANT_SIZES, GGMLQuantizationType, GGUFValueType

from klpm.engine.errors import StartupError
from klpm.kernels.arithmetic import round_up

_MAGIC = b"GGUF"
_DEFAULT_ALIGNMENT = 32
_FIRST_PART = re.compile(r"(?P<stem>.*)-00001-of-(?P<count>\d{5})\.gguf")
_LENGTH = struct.Struct("<Q")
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
    file: Path
    offset: int
    """From the start of the file."""

    @property
    def row_bytes(self) -> int:
        block_length, block_bytes = GGML_QUANT_SIZES[self.type]
        return self.shape[-1] // block_length * block_bytes

    @property
    def num_bytes(self) -> int:
        return math.prod(self.shape[:-1]) * self.row_bytes

    @property
    def end(self) -> int:
        return self.offset + self.num_bytes


@dataclass(frozen=True)
class GgufStrings:
    """An array of strings, as it is stored: each is an 8-byte length and then UTF-8."""

    data: bytes

    def __iter__(self) -> Iterator[str]:
        data, size, read_length = self.data, len(self.data), _LENGTH.unpack_from
        end = 0
        while end < size:
            start = end + 8
            end = start + read_length(data, end)[0]
            yield data[start:end].decode("utf-8", "replace")


@dataclass(frozen=True)
class GgufHeader:
    metadata: dict[str, Any]
    """Arrays are lists, except that those of strings are `GgufStrings`."""
    tensors: dict[str, GgufTensor]


def gguf_parts(path: Path) -> list[Path]:
    """Lists the files of a split model from the name of the first, or else just `path`."""
    match = _FIRST_PART.fullmatch(path.name)
    if not match:
        return [path]
    stem, count = match["stem"], int(match["count"])
    others = [f"{stem}-{number:05}-of-{count:05}.gguf" for number in range(2, count + 1)]
    return [path, *map(path.with_name, others)]


def read_gguf_header(path: Path) -> GgufHeader:
    """For a split model, `path` is the first part, and the result has the tensors of all parts."""
    first = _read_one_header(path)
    if (kind := first.metadata.get("general.type")) in ("adapter", "mmproj", "imatrix"):
        raise StartupError(f"{path}: general.type is {kind!r}; pass the GGUF file of a whole model")
    count = first.metadata.get("split.count", 1)
    if count in (0, 1):  # Merging the parts leaves a 0.
        return first
    parts = gguf_parts(path)
    if len(parts) != count:
        raise StartupError(
            f"{path}: this GGUF is split into {count} parts; pass the first, "
            f"under its original name, which ends in -00001-of-{count!s:0>5}.gguf"
        )
    tensors: dict[str, GgufTensor] = {}
    for index, part in enumerate(parts):
        header = _read_one_header(part) if index else first
        if (header.metadata.get("split.no"), header.metadata.get("split.count")) != (index, count):
            raise StartupError(f"{part}: its header is not that of part {index + 1} of {count}")
        if repeated := tensors.keys() & header.tensors.keys():
            raise StartupError(f"{part}: tensor {min(repeated)!r} is in an earlier part too")
        tensors |= header.tensors
    expected = first.metadata.get("split.tensors.count", len(tensors))
    if len(tensors) != expected:
        raise StartupError(f"{path}: the parts hold {len(tensors)} tensors, not {expected}")
    return GgufHeader(first.metadata, tensors)


def _read_one_header(path: Path) -> GgufHeader:
    """Also checks that every tensor has whole blocks, and bytes of its own in the file."""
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
            if element_kind == _STRING:
                return GgufStrings(self._skip_strings(count))
            return self.values(element_kind, count)
        if kind == _STRING:
            return self._skip_strings(1)[_LENGTH.size :].decode(errors="replace")
        return self.values(kind, 1)[0]

    def values(self, kind: int, count: int) -> list[Any]:
        if kind == _ARRAY:
            return [self.value(kind) for _ in range(count)]
        layout = struct.Struct(f"<{count}{_STRUCT_CODES[kind]}")
        values = layout.unpack_from(self.data, self.position)
        self.position += layout.size
        return list(values)

    def _skip_strings(self, count: int) -> bytes:
        """Returns what it skipped. Hot: it steps over every token and merge."""
        data, read_length = self.data, _LENGTH.unpack_from
        start = end = self.position
        for _ in range(count):
            end += 8 + read_length(data, end)[0]
        if end > len(data):
            raise IndexError
        self.position = end
        return data[start:end]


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
    entries = [_read_tensor_entry(cursor) for _ in range(num_tensors)]
    alignment = metadata.get("general.alignment", _DEFAULT_ALIGNMENT)
    if type(alignment) is not int or alignment < 1:
        raise StartupError(f"{path}: general.alignment must be a positive integer")
    data_start = round_up(cursor.position, alignment)
    tensors = {}
    for entry in entries:
        name, shape, kind, offset = entry
        fault = "appears twice" if name in tensors else _fault_of(entry, alignment)
        if fault:
            raise StartupError(f"{path}: tensor {name!r} {fault}")
        tensors[name] = GgufTensor(
            shape=shape, type=GGMLQuantizationType(kind), file=path, offset=data_start + offset
        )
    _check_extents(path, tensors, file_size=len(cursor.data))
    return GgufHeader(metadata, tensors)


def _fault_of(entry: _TensorEntry, alignment: int) -> str | None:
    if entry.kind not in GGML_QUANT_SIZES:
        return f"has the unknown type {entry.kind}"
    if not entry.shape or 0 in entry.shape:
        return f"has the empty shape {entry.shape}"
    kind = GGMLQuantizationType(entry.kind)
    block_length, _ = GGML_QUANT_SIZES[kind]
    if entry.shape[-1] % block_length:
        return f"has rows of {entry.shape[-1]}, but a {kind.name} block holds {block_length}"
    if entry.offset % alignment:
        return f"has the offset {entry.offset}, which is not a multiple of {alignment}"
    return None


def _check_extents(path: Path, tensors: dict[str, GgufTensor], file_size: int) -> None:
    names = sorted(tensors, key=lambda name: tensors[name].offset)
    for name, following in pairwise(names):
        if tensors[name].end > tensors[following].offset:
            raise StartupError(f"{path}: tensor {name!r} overlaps tensor {following!r}")
    for name in names:
        if tensors[name].end > file_size:
            raise StartupError(f"{path}: the file is truncated, at tensor {name!r}")
