"""Installing skips a library that does not compile, so nothing else would notice one."""

import pytest

from support.backends import EMULATED, NATIVE, make_backend
from support.builds import EXTENSIONS, SOURCES, compile_errors, installed_flags

pytestmark = pytest.mark.skipif(not NATIVE, reason="needs the native kernels")


@pytest.mark.parametrize("name", EXTENSIONS)
def test_each_instruction_set_compiles(name):
    assert compile_errors(*installed_flags()[name], "-fsyntax-only", SOURCES / "library.cpp") == ""


def test_emulation_knows_the_extensions_of_each_instruction_set():
    known = {extension for extensions in EXTENSIONS.values() for extension in extensions}
    installed = {
        name: known & {flag.removeprefix("-m").upper() for flag in flags}
        for name, flags in installed_flags().items()
    }
    assert installed == {name: set(extensions) for name, extensions in EXTENSIONS.items()}


@pytest.mark.parametrize("name", [*NATIVE, *EMULATED])
def test_each_build_takes_its_own_path_through_the_sources(name):
    library = make_backend(name)._library
    assert library.lanes == (16 if "avx512" in name else 8)
    has_bf16_dot = library.multiply(turns=1) == library.multiply_integers(turns=1, bits=16)
    assert has_bf16_dot == name.endswith("bf16")
