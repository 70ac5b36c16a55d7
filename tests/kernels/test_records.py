"""The C++ structs agree with the Python declarations, field by field. The compiler is the judge."""

from typing import get_args

import numpy as np
import pytest
from msgspec import Struct
from msgspec.structs import fields

from klpm.kernels import records, routing
from klpm.kernels.activations import Activation
from klpm.kernels.cpu import backend, calls, repack
from klpm.kernels.quant import blocks
from klpm.kernels.sampling import draws as sampling
from support.backends import NATIVE
from support.builds import SOURCES, compile_errors, installed_flags

pytestmark = pytest.mark.skipif(not NATIVE, reason="needs the native kernels")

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
    "MixFloatExperts": "MixFloatExperts<float>",
    "Pool": "KVCache<float>",
}
ENUMS = {"Layout::codes": "Codes", "Layout::scales": "Scales", "Repack::packing": "Packing"}
"""The fields that are integers in Python, and enums in C++."""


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
            kind = ENUMS.get(f"{name}::{field.name}", "i64")
            yield f"std::is_same_v<{declared}, {kind}> && sizeof({kind}) == 8"
        elif field.type is float:
            yield f"std::is_same_v<{declared}, double>"
        else:
            yield from claims_on_arguments(field.type)


def claims_on_enum(enum):
    for member in enum:
        is_gguf_name = member.name in blocks.GGUF_TYPES
        name = member.name if is_gguf_name else member.name.title().replace("_", "")
        yield f"{enum.__name__}::k{name} == {member.value}"


def compiler_errors(claims, source="library.cpp"):
    asserts = "".join(f'static_assert({claim}, "{claim}");\n' for claim in claims)
    code = f'#include <cstddef>\n#include "{SOURCES / source}"\nusing namespace klpm;\n{asserts}'
    flags = installed_flags()["avx2"]
    return compile_errors(*flags, "-fsyntax-only", "-w", "-x", "c++", "-", code=code)


def test_the_native_structs_match_their_declarations():
    claims = [
        f"sizeof(Call) == {calls.CALL_BYTES}",
        f"sizeof(InputGroup) == {calls.INPUT_GROUP_BYTES}",
        f"sizeof(RoundedRow) == {calls.ROUNDED_ROW_BYTES}",
        # A row's groups follow it in one scratch buffer.
        "sizeof(RoundedRow) % alignof(InputGroup) == 0",
        f"sizeof(Pick) == {calls.PICK_BYTES} && sizeof(Choice) == {calls.PICK_BYTES}",
        f"kMostExperts == {routing.MOST_EXPERTS}",
        f"kDepth == {backend.DEPTH}",
        *claims_on_arguments(calls.Segment),
    ]
    for name, record in RECORDS.items():
        claims += claims_on_record(name, record)
    for number, arguments in enumerate(calls.KERNELS):
        claims += [f"k{arguments.__name__} == {number}", *claims_on_arguments(arguments)]
    for number, name in [*enumerate(calls.TYPES), *enumerate(get_args(Activation))]:
        claims.append(f"k{name.title().replace('_', '')} == {number}")
    assert compiler_errors(claims) == ""


def test_the_repacker_matches_its_declarations():
    claims = [
        f"kGroup == {blocks.GROUP}",
        f"kPanelOutputs == {repack._PANEL_OUTPUTS}",
        f"sizeof(Block::codes) >= {max(blocks.OWN_BLOCK_LENGTHS)}",
        *claims_on_arguments(calls.Repack),
        *claims_on_enum(repack.Codes),
        *claims_on_enum(blocks.Scales),
        *claims_on_enum(blocks.Packing),
    ]
    assert compiler_errors(claims, "repack.cpp") == ""


def test_two_swapped_fields_are_noticed():
    swapped = np.dtype([("token", "i4"), ("parts", "i4"), ("first_part", "i4")])
    assert "offsetof(Merge, parts) == 4" in compiler_errors(claims_on_record("Merge", swapped))
