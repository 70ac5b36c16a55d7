"""Builds the native CPU kernels: one plain C library per instruction set, from one source.

Each library is optional, so an install with no compiler succeeds and uses the reference backend.
"""

import os
import platform
from copy import copy
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

AVX2 = ["-mavx2", "-mfma", "-mf16c"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"]
INSTRUCTION_SETS = {
    "avx2": AVX2,
    "avx_vnni": [*AVX2, "-mavxvnni"],
    "avx512": AVX512,
    "avx512_vnni": [*AVX512, "-mavx512vnni"],
    "avx512_bf16": [*AVX512, "-mavx512vnni", "-mavx512bf16"],
}
# A compiler that fuses a product and a sum may do so for one height of a tile and not for another,
# and a row's bits would then depend on its batch. So only the source fuses them.
FLAGS = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-ffp-contract=off"]


class BuildInParallel(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extension(self, extension: Extension) -> None:
        # The libraries share a source file, so each needs a folder of its own for the object.
        builder = copy(self)
        builder.build_temp = os.path.join(self.build_temp, extension.name)
        build_ext.build_extension(builder, extension)


def library(name: str, source: str, flags: list[str], link_flags: list[str]) -> Extension:
    return Extension(
        f"klpm.kernels.cpu._{name}",
        sources=[f"kernels/cpu/csrc/{source}"],
        depends=sorted(glob("kernels/cpu/csrc/*")),
        extra_compile_args=[*FLAGS, *flags],
        extra_link_args=link_flags,
        optional=True,
    )


libraries = []
if platform.system() == "Linux" and platform.machine() == "x86_64":
    libraries.append(library("repack", "repack.cpp", flags=[], link_flags=[]))
    for name, flags in INSTRUCTION_SETS.items():
        libraries.append(library(name, "library.cpp", ["-fopenmp", *flags], ["-fopenmp"]))
setup(ext_modules=libraries, cmdclass={"build_ext": BuildInParallel})
