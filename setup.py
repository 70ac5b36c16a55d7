"""Builds the native CPU kernels: one plain C library per instruction set, from one source.

Each library is optional, so an install with no compiler succeeds and uses the reference backend.
"""

import platform
from glob import glob

from setuptools import Extension, setup

AVX2 = ["-mavx2", "-mfma", "-mf16c"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"]
INSTRUCTION_SETS = {"avx2": AVX2, "avx512": AVX512, "avx512_bf16": [*AVX512, "-mavx512bf16"]}


def library(name: str, flags: list[str]) -> Extension:
    return Extension(
        f"klpm.kernels.cpu._{name}",
        sources=["kernels/cpu/csrc/library.cpp"],
        depends=sorted(glob("kernels/cpu/csrc/*.h")),
        extra_compile_args=["-std=c++17", "-O3", "-g0", "-fopenmp", "-fvisibility=hidden", *flags],
        extra_link_args=["-fopenmp"],
        optional=True,
    )


supported = platform.system() == "Linux" and platform.machine() == "x86_64"
setup(ext_modules=[library(*entry) for entry in INSTRUCTION_SETS.items()] if supported else [])
