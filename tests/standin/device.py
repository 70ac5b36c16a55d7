"""Connects Triton's own compiler and launcher to the stand-in driver. Knows nothing of klpm."""

import ctypes
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple
from unittest import mock

import triton
from torch import Tensor
from triton.backends.nvidia import driver as nvidia

from standin import libcuda
from standin.errors import CaptureError
from standin.interpreter import Executable
from standin.memory import Extent
from standin.streams import Streams
from standin.threads import Shape


class Limits(NamedTuple):
    processors: int
    shared_bytes: int


LIMITS = MappingProxyType(
    {
        75: Limits(40, 65_536),  # T4
        80: Limits(108, 166_912),  # A100
        89: Limits(142, 101_376),  # L40S
        90: Limits(132, 232_448),  # H100
    }
)


@contextmanager
def triton_device(arch: int, *, executes: bool = True) -> Iterator["Device"]:
    """Within this, Triton compiles for `arch`, such as 90, and launches on CPU tensors.

    Unless it `executes`, the driver discards each launch, which leaves only the host's work.
    """
    device, library = _device(arch, executes), libcuda.load()
    device.reset()
    library.configure(*LIMITS[arch], on_launch=device.callback if executes else None)
    folders = {
        "TRITON_LIBCUDA_PATH": str(library.folder),
        "TRITON_CACHE_DIR": os.environ.get("TRITON_CACHE_DIR", str(libcuda.BUILD / "triton")),
    }
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, folders))
        for remembers_folder in (nvidia.libcuda_dirs, nvidia.library_dirs):
            remembers_folder.cache_clear()
            stack.callback(remembers_folder.cache_clear)
        stack.enter_context(device.streams.installed())
        stack.enter_context(mock.patch.object(triton.runtime.driver, "_active", device.driver()))
        triton.knobs.runtime.kernel_load_end_hook.add(device.on_load)
        stack.callback(triton.knobs.runtime.kernel_load_end_hook.remove, device.on_load)
        yield device


@cache
def _device(arch: int, executes: bool) -> "Device":
    """Triton keeps the kernels that it has loaded for good, so their device has to last too."""
    return Device(arch, executes)


class Device:
    def __init__(self, arch: int, executes: bool) -> None:
        self._arch, self._executes = arch, executes
        self.callback = libcuda.LaunchCallback(self._on_launch)
        self._ptx: dict[int, str] = {}
        self._executable = cache(Executable)
        self._tensors: list[Tensor] = []
        self._error: BaseException | None = None
        self.reset()

    def reset(self) -> None:
        self.streams = Streams(records=self._executes)
        self.executed: Counter[str] = Counter()
        """How often each kernel has run, in replays too."""
        self.edit_ptx: Callable[[str], str] = str
        """Replace this to run faulty kernels."""
        self._earlier_launches = libcuda.load().launches

    @property
    def launches(self) -> int:
        """How many have reached the driver. A replay makes none."""
        return libcuda.load().launches - self._earlier_launches

    @property
    def replays(self) -> int:
        return sum(graph.replays for graph in self.streams.graphs)

    def driver(self) -> nvidia.CudaDriver:
        driver = nvidia.CudaDriver()
        # Triton keeps kernels by the device's number, so each kind of device has its own.
        number = 10 * self._arch + self._executes
        driver.get_current_device = lambda: number
        driver.get_device_capability = lambda device: divmod(self._arch, 10)
        driver.get_current_stream = lambda device: self.streams.current.cuda_stream
        if self._executes:
            driver.launcher_cls = self._launcher
        return driver

    def on_load(self, module: int, function: int, name: str, files: dict[str, str], _: str) -> None:
        self._ptx[function] = Path(files[f"{name}.ptx"]).read_text()

    def _launcher(self, source: Any, metadata: Any) -> nvidia.CudaLauncher:
        launcher = nvidia.CudaLauncher(source, metadata)
        launcher.launch = partial(self._launch, launcher.launch)
        return launcher

    def _launch(self, launch: Callable[..., None], *arguments: Any) -> None:
        """Goes around Triton's launch, since the driver is told addresses but not sizes."""
        kernel_arguments = arguments[-1]
        self._tensors = [value for value in kernel_arguments if isinstance(value, Tensor)]
        try:
            launch(*arguments)
        except RuntimeError:
            if self._error is None:
                raise
            raise self._error from None
        finally:
            self._tensors, self._error = [], None

    def _on_launch(self, function: int, stream: int, *rest: Any) -> bool:
        *grid, threads, shared_bytes, parameters = rest
        try:
            self._submit(function, stream, Shape(tuple(grid), threads, shared_bytes), parameters)
        except BaseException as error:  # It cannot pass through C, so `_launch` raises it.
            self._error = error
        return self._error is not None

    def _submit(self, function: int, stream: int, shape: Shape, parameters: Any) -> None:
        executable = self._executable(self.edit_ptx(self._ptx[function]))
        kernel = executable.kernel
        arguments, extents = [], {}
        tensors = list(self._tensors)
        for number, (name, bits) in enumerate(kernel.parameters.items()):
            stored = ctypes.string_at(parameters[number], max(1, bits // 8))
            value = int.from_bytes(stored, "little")
            arguments.append(value)
            if name in kernel.pointers and tensors and tensors[0].data_ptr() == value:
                extents[number] = _extent(tensors.pop(0))

        def run() -> None:
            self.executed[kernel.name] += 1
            executable.run(shape, arguments, extents)

        graph = self.streams.capture
        if graph is None:
            run()
            return
        if stream != self.streams.capture_stream.cuda_stream:
            raise CaptureError(f"{kernel.name} is launched on a stream that is not being captured")
        for tensor in self._tensors:
            graph.use(tensor)
        graph.nodes.append(run)


def _extent(tensor: Tensor) -> Extent:
    start = tensor.data_ptr()
    if not tensor.numel():
        return Extent(start, start)
    steps = zip(tensor.shape, tensor.stride(), strict=True)
    last = sum((size - 1) * stride for size, stride in steps)
    return Extent(start, start + (last + 1) * tensor.element_size())
