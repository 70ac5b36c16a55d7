"""Builds of the native kernels that only tests use: emulated ones, and sanitized ones.

KLPM_TEST_EMULATE lists the instruction sets to emulate, or is `all`. KLPM_TEST_CXXFLAGS has every
library rebuilt with further flags.
"""

import fcntl
import hashlib
import os
import platform
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

from klpm.kernels.cpu.builds import BUILDS, COMMON_FLAGS

ROOT = Path(__file__).parents[2]
SOURCES = ROOT / "kernels/cpu/csrc"
EXTRA_FLAGS = os.environ.get("KLPM_TEST_CXXFLAGS", "").split()

EXTENSIONS = {
    "avx2": [],
    "avx_vnni": ["AVXVNNI"],
    "avx512": ["AVX512F"],
    "avx512_vnni": ["AVX512F", "AVX512VNNI"],
    "avx512_bf16": ["AVX512F", "AVX512VNNI", "AVX512BF16"],
}
"""What emulation/immintrin.h must add to AVX2 for each instruction set."""

_EMULATION = Path(__file__).parent / "emulation"
_BUILT = ROOT / "build/test-kernels"


def sets_to_emulate(native):
    """By default, of those that cannot run, two that take both sides of every choice."""
    if platform.machine() != "x86_64" or not native:
        return []
    wanted = os.environ.get("KLPM_TEST_EMULATE", "avx512 avx512_bf16")
    if wanted == "all":
        return [name for name, extensions in EXTENSIONS.items() if extensions]
    return [name for name in wanted.split() if name not in native]


@cache
def installed_flags():
    """The compiler flags of each instruction set of this machine."""
    return {
        name: [*COMMON_FLAGS, "-fopenmp", *build.compiler_flags]
        for name, build in BUILDS.items()
        if build.machine == platform.machine()
    }


def compile_errors(*arguments, code=None):
    if not shutil.which("c++"):
        pytest.skip("needs a C++ compiler")
    result = subprocess.run(["c++", *arguments], input=code, text=True, capture_output=True)
    return result.stderr if result.returncode else ""


@cache
def built_kernels(instruction_set, emulated):
    if not emulated:
        return _built(instruction_set, "library.cpp", installed_flags()[instruction_set])
    defines = [f"-DEMULATE_{extension}" for extension in EXTENSIONS[instruction_set]]
    flags = [*installed_flags()["avx2"], "-Wno-psabi", *defines]
    return _built(f"emulated_{instruction_set}", "library.cpp", flags)


@cache
def built_repacker():
    return _built("repack", "repack.cpp", ["-std=c++17"])


def _built(name, source, flags):
    """The path of the library. It is kept between runs, and built by one worker at a time."""
    flags = [*flags, "-O1", "-fPIC", "-shared", f"-I{_EMULATION}", f"-I{SOURCES}", *EXTRA_FLAGS]
    folder = _BUILT / f"{name}-{_digest(map(str.encode, flags))}"
    inputs = sorted([*SOURCES.iterdir(), *_EMULATION.iterdir()])
    library = folder / f"{_digest(path.read_bytes() for path in inputs)}.so"
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            for stale in folder.glob("*.so"):
                stale.unlink()
            errors = compile_errors(*flags, SOURCES / source, "-o", folder / "unfinished")
            assert not errors, errors
            (folder / "unfinished").rename(library)
    return str(library)


def _digest(parts):
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
