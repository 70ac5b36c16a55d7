"""Headers that no writer would make, so they are packed by hand."""

import struct

import pytest
from gguf import GGMLQuantizationType, GGUFValueType

from klpm.engine.errors import StartupError
from klpm.engine.loading.gguf.header import read_gguf_header

WORDS = ["", "Ġcafé", "\0" * 9, "long" * 100]
FIRST = ("first", (4, 64), "Q8_0", 0)  # 272 bytes.


def string(text):
    return struct.pack("<Q", len(text.encode())) + text.encode()


def write(file, *tensors, data_bytes=1024):
    header = b"GGUF" + struct.pack("<IQQ", 3, len(tensors), 1)
    header += string("words")
    header += struct.pack("<IIQ", GGUFValueType.ARRAY, GGUFValueType.STRING, len(WORDS))
    header += b"".join(map(string, WORDS))
    for name, shape, kind, offset in tensors:
        header += string(name) + struct.pack(f"<I{len(shape)}Q", len(shape), *reversed(shape))
        header += struct.pack("<IQ", GGMLQuantizationType[kind], offset)
    file.write_bytes(header + bytes(-len(header) % 32 + data_bytes))
    return file


def test_strings_are_decoded_on_demand_and_tensors_may_come_in_any_order(tmp_path):
    file = write(tmp_path / "a.gguf", ("second", (8,), "F32", 288), FIRST, data_bytes=320)
    header = read_gguf_header(file)
    assert list(header.metadata["words"]) == WORDS
    assert header.tensors["second"].end == file.stat().st_size


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (("second", (2, 288), "Q4_K", 288), "'second' has rows of 288, but a Q4_K block holds 256"),
        (("second", (8,), "F32", 256), "'first' overlaps tensor 'second'"),
        (("second", (8,), "F32", 0), "'first' overlaps tensor 'second'"),
        (("second", (8,), "F32", 272), "'second' has the offset 272, which is not a multiple"),
        (("first", (8,), "F32", 288), "'first' appears twice"),
        (("second", (), "F32", 288), "'second' has the empty shape"),
        (("second", (0, 8), "F32", 288), "'second' has the empty shape"),
        (("second", (185,), "F32", 288), "truncated, at tensor 'second'"),
    ],
)
def test_an_inconsistent_tensor_is_refused_by_name(tmp_path, second, message):
    with pytest.raises(StartupError, match=rf"a\.gguf: .*{message}"):
        read_gguf_header(write(tmp_path / "a.gguf", FIRST, second))
