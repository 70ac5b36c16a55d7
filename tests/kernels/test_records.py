"""The C++ structs agree with the Python declarations, field by field. The compiler is the judge."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from msgspec import Struct
from msgspec.structs import fields

from klpm.kernels import records, sampling
from klpm.kernels.cpu import calls
from support.backends import NATIVE

pytestmark = pytest.mark.skipif(not (NATIVE and shutil.which("c++")), reason="needs a compiler")

SOURCE = Path(__file__).parents[2] / "kernels/cpu/csrc/library.cpp"
RECORDS = {
    "Item": records.ITEM,
    "Entry": records.ENTRY,
    "Merge": records.MERGE,
    "Counts": records.COUNTS,
    "Draw": sampling.DRAW,
}
CPP_TYPES = {"int32": "i32", "float32": "float", "uint64": "uint64_t"}
TEMPLATES = {
    "Linear": "Linear<float>",
    "Embed": "Embed<float>",
    "RopeStore": "RopeStore<float>",
    "Attention": "Attention<float>",
    "Pool": "KVCache<float>",
}


def claims_on_record(name, record):
    yield f"sizeof({name}) == {record.itemsize}"
    for field, (kind, offset) in record.fields.items():
        yield f"offsetof({name}, {field}) == {offset}"
        yield f"std::is_same_v<decltype({name}::{field}), {CPP_TYPES[kind.name]}>"


def size_of(kind):
    if isinstance(kind, type) and issubclass(kind, Struct):
        return sum(size_of(field.type) for field in fields(kind))
    return 8


def claims_on_arguments(arguments):
    name, offset = TEMPLATES.get(arguments.__name__, arguments.__name__), 0
    yield f"sizeof({name}) == {size_of(arguments)}"
    for field in fields(arguments):
        declared = f"decltype({name}::{field.name})"
        yield f"offsetof({name}, {field.name}) == {offset}"
        offset += size_of(field.type)
        if field.type is calls.Address:
            yield f"std::is_pointer_v<{declared}>"
        elif field.type is int:
            yield f"std::is_same_v<{declared}, i64>"
        elif field.type is float:
            yield f"std::is_same_v<{declared}, double>"
        else:
            yield from claims_on_arguments(field.type)


def compiler_errors(claims):
    asserts = "".join(f'static_assert({claim}, "{claim}");\n' for claim in claims)
    code = f'#include "{SOURCE}"\nusing namespace klpm;\n{asserts}'
    command = [
        "c++",
        "-std=c++17",
        "-fopenmp",
        "-march=haswell",
        "-fsyntax-only",
        "-w",
        "-x",
        "c++",
        "-",
    ]
    return subprocess.run(command, input=code, text=True, capture_output=True).stderr


def test_the_native_structs_match_their_declarations():
    claims = [f"sizeof(Call) == {calls.CALL_BYTES}"]
    for name, record in RECORDS.items():
        claims += claims_on_record(name, record)
    for number, arguments in enumerate(calls.KERNELS):
        claims += [f"k{arguments.__name__} == {number}", *claims_on_arguments(arguments)]
    for number, dtype in enumerate(calls.TYPES):
        claims.append(f"k{str(dtype).removeprefix('torch.').title()} == {number}")
    assert compiler_errors(claims) == ""


def test_two_swapped_fields_are_noticed():
    swapped = np.dtype([("token", "i4"), ("parts", "i4"), ("first_part", "i4")])
    assert "offsetof(Merge, parts) == 4" in compiler_errors(claims_on_record("Merge", swapped))
