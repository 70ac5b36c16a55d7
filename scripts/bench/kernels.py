"""`klpm bench kernels`: attention and the matmul against other libraries and the hardware."""

import os
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from klpm.engine.errors import StartupError
from klpm.engine.machine import Place
from klpm.engine.runner.devices import choose_device
from klpm.kernels.checks import Check
from klpm.kernels.interface import Backend, KernelConfig, UnsupportedError
from klpm.kernels.selection import select_backend
from klpm.scripts.bench.hardware import Peaks, Timer, describe_device, measure_peaks
from klpm.scripts.bench.kernel_cases import Action, Case, cases
from klpm.scripts.bench.shapes import SHAPES
from klpm.scripts.command import parse
from klpm.scripts.output import new_figure, print_records, write_json

_WAKING_ROWS, _WAKING_WIDTH = 1024, 256
"""Copying them takes about as long as a sleeping thread needs to wake."""


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Check, then time, attention and the matmul on this machine's device."""

    device: str = "auto"
    """auto, cpu, cuda or cuda:N."""
    backend: Literal["auto", "triton", "cpu", "reference"] = "auto"
    """Which kernels to time."""
    dtype: Literal["bfloat16", "float16", "float32"] = "bfloat16"
    """Type of the weights and the KV cache."""
    models: tuple[Literal["Llama-3.2-1B", "Llama-3.1-8B"], ...] = ("Llama-3.2-1B", "Llama-3.1-8B")
    """Time the shapes of these models."""
    context: int | None = None
    """Tokens of KV per sequence. Default: 2048 on a CPU, 8192 on a GPU."""
    repeats: int = 7
    """Report the median of this many runs."""
    output: Path | None = None
    """Write the results to this JSON file."""
    plot: Path | None = None
    """Draw the results in this image file."""


@dataclass(frozen=True)
class Result:
    model: str
    case: str
    implementation: str
    seconds: float
    flops: float
    bytes_per_second: float
    share_of_peak: float
    """The larger of its shares of peak arithmetic and of peak memory bandwidth."""


@torch.inference_mode()
def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "bench kernels")
    device, dtype = choose_device(arguments.device, Place()), getattr(torch, arguments.dtype)
    context = arguments.context
    if context is None:
        context = 2048 if device.type == "cpu" else 8192
    if context < 16 or arguments.repeats < 1 or not arguments.models:
        raise StartupError("give a --context of 16 or more, one of --models, and --repeats above 0")
    if _would_interpret_triton(device, arguments.backend):
        raise StartupError("Triton would run in its interpreter, whose time says nothing of speed")
    peaks, timer = measure_peaks(device, dtype), Timer(device, arguments.repeats)
    results = []
    for model in arguments.models:
        shape = SHAPES[model]
        config = KernelConfig(
            device, dtype, shape.heads, shape.kv_heads, shape.head_dim, block_size=16
        )
        try:
            backend = select_backend(arguments.backend, config)
        except UnsupportedError as reason:
            raise StartupError(f"--backend {arguments.backend}: {reason}") from None
        for case in cases(backend, shape, context):
            results += _measure(model, case, timer, peaks)

    title = (
        f"{backend.name}, {arguments.dtype}, on {describe_device(device)}\n"
        f"measured peak {peaks.flops / 1e9:.0f} GFLOP/s and {peaks.bytes_per_second / 1e9:.1f} GB/s"
    )
    for bits, operations in peaks.integer_ops.items():
        title += f", {operations / 1e9:.0f} GOP/s in int{bits}"
    _print(title, results)
    if arguments.output:
        report = {
            "device": describe_device(device),
            "backend": backend.name,
            "peaks": asdict(peaks),
        }
        write_json(arguments.output, report | {"results": [asdict(r) for r in results]})
    if arguments.plot:
        _plot(title, results, arguments.plot)


def _would_interpret_triton(device: torch.device, backend: str) -> bool:
    if device.type == "cuda":
        return os.environ.get("TRITON_INTERPRET", "0") != "0"
    return backend == "triton"


def _time(timer: Timer, backend: Backend, action: Action, is_ours: bool) -> float:
    """Runs our kernels as a step does: recorded, and on a CPU right after another kernel."""
    if not (is_ours and backend.can_capture and backend.config.device.type == "cpu"):
        # The reference reads its plan on the host, which a CUDA graph cannot hold.
        return timer(action, record=backend.can_capture)
    rows = torch.zeros(_WAKING_ROWS, dtype=torch.int32)
    x, out = torch.zeros(2, _WAKING_ROWS, _WAKING_WIDTH)
    wake_threads = backend.capture(lambda: backend.take_rows(x, rows, out))
    return timer(backend.capture(action), before=wake_threads)


def _measure(model: str, case: Case, timer: Timer, peaks: Peaks) -> list[Result]:
    results = []
    for name, action in case.actions.items():
        title = f"{model}, {case.name}, {name}"
        try:
            actual = action().reshape(case.expected.shape)
            if not (check := Check.of(title, actual, case.expected, case.tolerance)).passed:
                raise RuntimeError(str(check))
            seconds = _time(timer, case.backend, action, is_ours=name.startswith("klpm"))
        except Exception as error:
            if name.startswith("klpm"):
                raise
            print(f"Left out {title}: {error}", file=sys.stderr)
            continue
        flops, bandwidth = case.flops / seconds, case.bytes / seconds
        peak_flops = peaks.arithmetic(case.integer_bits)
        share = max(flops / peak_flops, bandwidth / peaks.bytes_per_second)
        results.append(Result(model, case.name, name, seconds, flops, bandwidth, share))
    return results


def _print(title: str, results: list[Result]) -> None:
    rows = [
        {
            "model": result.model,
            "case": result.case,
            "kernel": result.implementation,
            "ms": f"{result.seconds * 1000:.3f}",
            "GFLOP/s": f"{result.flops / 1e9:.0f}",
            "GB/s": f"{result.bytes_per_second / 1e9:.1f}",
            "of peak": f"{result.share_of_peak:.0%}",
        }
        for result in results
    ]
    print_records(title, rows)


def _plot(title: str, results: list[Result], path: Path) -> None:
    models = list(dict.fromkeys(r.model for r in results))
    names = list(dict.fromkeys(r.implementation for r in results))
    with new_figure(path, title, columns=len(models), width=5.5) as panels:
        for panel, model in zip(panels, models, strict=True):
            shares = {
                (r.case, r.implementation): r.share_of_peak for r in results if r.model == model
            }
            case_names = list(dict.fromkeys(case for case, _ in shares))
            for index, name in enumerate(names):
                values = [100 * shares.get((case, name), 0) for case in case_names]
                height = 0.8 / len(names)
                panel.barh(np.arange(len(case_names)) + index * height, values, height, label=name)
            panel.set_yticks(np.arange(len(case_names)) + 0.4 - height / 2, case_names)
            panel.set(title=model, xlabel="% of the measured peak")
            panel.invert_yaxis()
