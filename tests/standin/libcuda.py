"""Builds libcuda.c on first use, and loads it under the name of NVIDIA's driver."""

import ctypes
import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

from triton.backends.nvidia.driver import include_dirs

BUILD = Path(__file__).parents[2] / "build" / "standin"
_SOURCE = Path(__file__).with_suffix(".c")
_NAME = "libcuda.so.1"

LaunchCallback = ctypes.CFUNCTYPE(
    ctypes.c_int,  # Whether the launch failed.
    ctypes.c_uint64,  # The function.
    ctypes.c_uint64,  # The stream.
    *[ctypes.c_uint] * 5,  # The grid's three sides, threads and shared bytes.
    ctypes.POINTER(ctypes.c_void_p),  # The address of each parameter.
)


class Library:
    def __init__(self) -> None:
        self.folder = BUILD / f"libcuda-{hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:12]}"
        if not (self.folder / _NAME).exists():
            self._build()
        self._library = ctypes.CDLL(str(self.folder / _NAME))

    def _build(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = self.folder / f"partial-{os.getpid()}"  # Another process may be building too.
        includes = [f"-I{folder}" for folder in include_dirs]
        flags = ["-shared", "-fPIC", "-O1", f"-Wl,-soname,{_NAME}"]
        subprocess.run(["cc", *flags, *includes, "-o", partial, _SOURCE], check=True)
        partial.replace(self.folder / _NAME)

    def configure(self, processors: int, shared_bytes: int, on_launch: object | None) -> None:
        """`on_launch` is a `LaunchCallback`, which the caller keeps alive."""
        ctypes.c_int.in_dll(self._library, "standin_processors").value = processors
        ctypes.c_int.in_dll(self._library, "standin_shared_bytes").value = shared_bytes
        address = ctypes.cast(on_launch, ctypes.c_void_p).value
        ctypes.c_void_p.in_dll(self._library, "standin_on_launch").value = address

    @property
    def launches(self) -> int:
        return ctypes.c_int64.in_dll(self._library, "standin_launches").value


@cache
def load() -> Library:
    return Library()
