"""The builds of the native kernels, and which of them this processor can run.

setup.py and the Makefile run this file before klpm is installed, so it imports nothing of klpm.
As a script, it prints the name of the best build.
"""

import ctypes
import platform
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple


class Build(NamedTuple):
    machine: str
    features: tuple[str, ...]
    """What the processor must have, by Linux's names."""
    compiler_flags: tuple[str, ...]


def _x86(*features: str) -> Build:
    needed = ("avx2", "fma", "f16c", *features)
    flags = tuple(f"-m{name.replace('_', '')}" for name in needed)
    return Build("x86_64", needed, (*flags, "-mprfchw"))  # Haswell ignores that hint.


_AVX512 = ("avx512f", "avx512bw", "avx512dq", "avx512vl")
BUILDS = MappingProxyType(
    {
        "avx512_bf16": _x86(*_AVX512, "avx512_vnni", "avx512_bf16"),
        "avx512_vnni": _x86(*_AVX512, "avx512_vnni"),
        "avx512": _x86(*_AVX512),
        "avx_vnni": _x86("avx_vnni"),
        "avx2": _x86(),
        "neon_i8mm": Build("aarch64", ("asimddp", "i8mm"), ("-march=armv8.2-a+dotprod+i8mm",)),
        "neon": Build("aarch64", ("asimddp",), ("-march=armv8.2-a+dotprod",)),
    }
)
"""The fastest first."""

# A compiler that fuses a product and a sum may do so for one height of a tile and not for another,
# and a row's bits would then depend on its batch. So only the source fuses them.
COMMON_FLAGS = ("-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-ffp-contract=off")

_AT_HWCAP, _AT_HWCAP2 = 16, 26
_ARM_FEATURES = (("asimddp", _AT_HWCAP, 1 << 20), ("i8mm", _AT_HWCAP2, 1 << 13))


def supported_builds() -> list[str]:
    """Those that this processor can run, whether or not they are installed."""
    features = _processor_features() if platform.system() == "Linux" else set()
    return [name for name, build in BUILDS.items() if features.issuperset(build.features)]


def _processor_features() -> set[str]:
    if platform.machine() == "aarch64":  # Under an emulator, /proc describes the host.
        getauxval = ctypes.CDLL(None).getauxval
        return {name for name, word, bit in _ARM_FEATURES if getauxval(word) & bit}
    try:
        first_core, _, _ = Path("/proc/cpuinfo").read_text().partition("\n\n")
    except OSError:
        return set()
    return set(first_core.split())


if __name__ == "__main__":
    print(next(iter(supported_builds()), "none"))
