"""Builds the native CPU kernels: one plain C library per instruction set, from one source.

Each library is optional, so an install with no compiler succeeds and uses the reference backend.
With KLPM_BUILDS=native, only the best one for this processor is built.
"""

import os
import platform
import runpy
from copy import copy
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

TABLE = runpy.run_path(os.path.join(os.path.dirname(__file__), "kernels/cpu/builds.py"))
MOST_JOBS = 4
"""For each library. A container may have little memory, and still see all of a machine's cores."""


class BuildInParallel(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extension(self, extension: Extension) -> None:
        # The libraries share a source file, so each needs a folder of its own for the object.
        builder = copy(self)
        builder.build_temp = os.path.join(self.build_temp, extension.name)
        # GCC's link-time optimizer cuts one source into parts that compile side by side.
        jobs = min(os.cpu_count() or 1, MOST_JOBS)
        in_parts = copy(extension)
        in_parts.extra_compile_args = [*extension.extra_compile_args, f"-flto={jobs}"]
        in_parts.extra_link_args = [*extension.extra_link_args, *in_parts.extra_compile_args]
        try:
            build_ext.build_extension(builder, in_parts)
        except CCompilerError:  # Clang, or a GCC without that optimizer.
            builder.force = True
            build_ext.build_extension(builder, extension)


def library(name: str, source: str, flags: list[str], link_flags: list[str]) -> Extension:
    return Extension(
        f"klpm.kernels.cpu._{name}",
        sources=[f"kernels/cpu/csrc/{source}"],
        depends=sorted(glob("kernels/cpu/csrc/*")),
        extra_compile_args=[*TABLE["COMMON_FLAGS"], *flags],
        extra_link_args=link_flags,
        optional=True,
    )


def wanted_builds() -> list[str]:
    wanted = os.environ.get("KLPM_BUILDS") or "all"
    if wanted not in ("all", "native"):
        raise SystemExit(f"KLPM_BUILDS must be all or native, not {wanted}")
    if wanted == "native" or platform.system() != "Linux":
        return TABLE["supported_builds"]()[:1]
    return [name for name, build in TABLE["BUILDS"].items() if build.machine == platform.machine()]


libraries = []
for name in wanted_builds():
    flags = ["-fopenmp", *TABLE["BUILDS"][name].compiler_flags]
    libraries.append(library(name, "library.cpp", flags, link_flags=["-fopenmp"]))
if libraries:
    libraries.append(library("repack", "repack.cpp", flags=[], link_flags=[]))
setup(ext_modules=libraries, cmdclass={"build_ext": BuildInParallel})
