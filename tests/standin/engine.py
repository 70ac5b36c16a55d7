"""Makes klpm treat the stand-in as its GPU, while its tensors stay on the CPU."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from unittest import mock

import torch

from standin.device import Device, triton_device


@contextmanager
def stand_in_gpu(
    arch: int, *, executes: bool = True, processors: int | None = None
) -> Iterator[Device]:
    """Within this, `TritonBackend(config)` and `LLM(..., backend="triton")` use the stand-in.

    With fewer `processors` than the real GPU has, fewer idle programs have to be interpreted.
    """
    # Imported here, so that `triton_device` can be used with any version of klpm.
    from klpm.engine.runner.graphs import GraphRecorder
    from klpm.kernels.gpu import backend

    find_target = backend._find_target

    def find_stand_in(config: Any) -> Any:
        gpu, launch = find_target(replace(config, device=torch.device("cuda", 0)))
        return replace(gpu, processors=processors or gpu.processors), launch

    def capture(self: Any, run: Callable[[], object]) -> Callable[[], object]:
        return GraphRecorder()(run)

    with (
        triton_device(arch, executes=executes) as device,
        mock.patch.object(backend, "_find_target", find_stand_in),
        mock.patch.object(backend.TritonBackend, "capture", capture),
    ):
        yield device
