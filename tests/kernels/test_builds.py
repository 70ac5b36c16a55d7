"""Installing skips a library that does not compile, so nothing else would notice one."""

import re

import pytest

from klpm.kernels.cpu import library
from klpm.kernels.interface import UnsupportedError
from support.backends import EMULATED, NATIVE, make_backend
from support.builds import EXTENSIONS, SOURCES, compile_errors, installed_flags

pytestmark = pytest.mark.skipif(not NATIVE, reason="needs the native kernels")


@pytest.mark.parametrize("name", installed_flags())
def test_each_instruction_set_compiles(name):
    assert compile_errors(*installed_flags()[name], "-fsyntax-only", SOURCES / "library.cpp") == ""


@pytest.mark.skipif("avx2" not in NATIVE, reason="emulation is for x86")
def test_emulation_knows_the_extensions_of_each_instruction_set():
    known = {extension for extensions in EXTENSIONS.values() for extension in extensions}
    installed = {
        name: known & {flag.removeprefix("-m").upper() for flag in flags}
        for name, flags in installed_flags().items()
    }
    assert installed == {name: set(extensions) for name, extensions in EXTENSIONS.items()}


@pytest.mark.parametrize("name", [*NATIVE, *EMULATED])
def test_each_build_takes_its_own_path_through_the_sources(name):
    own = make_backend(name)._library
    assert own.lanes == (16 if "avx512" in name else 8)
    has_bf16_dot = own.multiply(turns=1) == own.multiply_integers(turns=1, bits=16)
    assert has_bf16_dot == name.endswith("bf16")


def test_only_the_headers_of_instruction_sets_hold_intrinsics():
    intrinsic = re.compile(r"\b(_mm\d*_\w+|__m\d+|v\w+q_[fsu]\d+|__AVX\w*|__ARM\w*)\b")
    holders = {path.name for path in SOURCES.iterdir() if intrinsic.search(path.read_text())}
    assert holders == {"primitives.h", "isa_x86.h", "isa_avx2.h", "isa_avx512.h", "isa_neon.h"}


def test_a_checkout_from_another_processor_says_why_it_is_slow(monkeypatch, caplog):
    monkeypatch.delenv(library.ISA_VARIABLE, raising=False)
    monkeypatch.setattr(library, "supported_builds", lambda: ["better", *NATIVE])
    assert library.wanted_instruction_sets() == NATIVE
    assert "the better kernels, which suit this processor, are not built" in caplog.text
    monkeypatch.setattr(library, "supported_builds", lambda: ["other"])
    with pytest.raises(UnsupportedError, match="the other kernels"):
        library.wanted_instruction_sets()
