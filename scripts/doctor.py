"""`klpm doctor`: versions, devices, and every kernel against the reference."""

import logging
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Literal

import torch

from klpm.engine.loading.config import config_from_values
from klpm.engine.machine import Place, available_memory, nvidia_driver
from klpm.engine.options import EngineOptions
from klpm.engine.runner.devices import choose_device, has_bfloat16
from klpm.engine.runner.gpu_faults import why_gpus_are_unusable
from klpm.engine.runner.ranks import Ranks
from klpm.engine.startup.build import start_runner
from klpm.engine.startup.recording import check_graph_replay
from klpm.kernels.checks import Check, check_kernels
from klpm.kernels.cpu.library import runnable_instruction_sets
from klpm.kernels.interface import KernelConfig, UnsupportedError
from klpm.kernels.selection import select_backend
from klpm.scripts import doctor_runs
from klpm.scripts.bench.hardware import describe_device
from klpm.scripts.command import parse

_HEAD_SHAPES = ((9, 3, 64), (32, 8, 128), (4, 1, 128), (7, 1, 96))
"""Query heads, KV heads and head size: the demo, Llama 8B on 1 and 8 ranks, and an odd one."""
_TOY_MODEL = config_from_values(
    {
        "model_type": "llama",
        "vocab_size": 512,
        "hidden_size": 256,
        "intermediate_size": 512,
        "num_hidden_layers": 2,
        "num_attention_heads": 8,
        "num_key_value_heads": 2,
        "head_dim": 64,
        "max_position_embeddings": 256,
    }
)


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Check the kernels on this machine, and print a report to paste into a bug report."""

    device: str = "auto"
    """auto, cpu, cuda or cuda:N."""
    backend: Literal["auto", "triton", "cpu"] = "auto"
    """Which kernels to check."""
    full: bool = False
    """Also check NCCL if there are several GPUs, and time the kernels and a short serving run."""


@torch.inference_mode()
def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "doctor")
    with _logging_to_stdout():
        device = _choose_device(arguments.device)
        sections: dict[str, Callable[[], bool]] = {
            "Machine": partial(_check_machine, arguments),
            "Kernels": partial(_check_kernels, arguments, device),
            "Graphs": lambda: _report("a toy model", _graph_checks(arguments, device)),
        }
        if arguments.full:
            sections["NCCL"] = partial(doctor_runs.check_nccl, device)
            sections["Kernel timings"] = partial(
                doctor_runs.time_kernels, device, arguments.backend
            )
            sections["Serving"] = partial(doctor_runs.time_serving, device, arguments.backend)
        failed = [title for title, run in sections.items() if not _section(title, run)]
    if failed:
        print(f"\nFAILED: {', '.join(failed)}.")
        sys.exit("Some checks FAILED.")
    print("\nNo check failed.")


@contextmanager
def _logging_to_stdout() -> Iterator[None]:
    """Sends the log to stdout, so that start-up's warnings are part of the report."""
    logger = logging.getLogger("klpm")
    handlers = logger.handlers
    logger.handlers = [logging.StreamHandler(sys.stdout)]
    try:
        yield
    finally:
        logger.handlers = handlers


def _choose_device(name: str) -> torch.device:
    """Falls back to the CPU if the GPU cannot be used. The report's first section says why."""
    is_a_gpu = name == "auto" or name.partition(":")[0] == "cuda"
    if is_a_gpu and _gpu_fault(name):
        return torch.device("cpu")
    return choose_device(name, Place())


def _gpu_fault(name: str) -> str | None:
    _, _, index = name.partition(":")
    return why_gpus_are_unusable([int(index) if index.isdecimal() else 0])


def _section(title: str, run: Callable[[], bool]) -> bool:
    print(f"\n## {title}", flush=True)
    try:
        return run()
    except UnsupportedError as reason:
        print(f"Skipped: {reason}")
        return True
    except Exception as error:
        print(f"{type(error).__name__}: {error}")
        return False


def _check_machine(arguments: Arguments) -> bool:
    fault = _gpu_fault(arguments.device)
    if fault:
        print(f"The GPU cannot be used: {fault}")
    for line in _environment():
        print(line)
    return not fault or arguments.device == "cpu"


def _check_kernels(arguments: Arguments, device: torch.device) -> bool:
    dtypes = [torch.float16, torch.float32]
    if has_bfloat16(device):
        dtypes.append(torch.bfloat16)
    # On a GPU, asking for Triton by name gives the reason for a refusal, where auto falls back.
    name = "triton" if device.type == "cuda" and arguments.backend == "auto" else arguments.backend
    results = []
    for dtype in dtypes:
        type_name = str(dtype).removeprefix("torch.")
        for heads, kv_heads, head_dim in _HEAD_SHAPES:
            title = f"{type_name}, {heads} and {kv_heads} heads of {head_dim}"
            config = KernelConfig(device, dtype, heads, kv_heads, head_dim, block_size=16)
            results.append(_report(title, _kernel_checks(name, config)))
    return all(results)


def _environment() -> Iterator[str]:
    yield f"Python {platform.python_version()} on {platform.platform()}"
    for package in ("klpm", "torch", "triton", "numpy"):
        try:
            yield f"{package} {version(package)}"
        except PackageNotFoundError:
            yield f"{package} is not installed"
    yield f"CPU: {describe_device(torch.device('cpu'))}, {available_memory() / 2**30:.1f} GiB free"
    yield f"Native kernels: {', '.join(runnable_instruction_sets()) or 'none'}"
    yield f"NVIDIA driver: {nvidia_driver() or 'none'}"
    yield f"CUDA {torch.version.cuda}, HIP {torch.version.hip}, {torch.cuda.device_count()} GPUs"
    if not torch.cuda.is_available():
        return  # torch also counts GPUs that it cannot describe.
    for index in range(torch.cuda.device_count()):
        yield f"GPU {index}: {describe_device(torch.device('cuda', index))}"
    if torch.distributed.is_nccl_available():
        yield f"NCCL {torch.cuda.nccl.version()}"


def _kernel_checks(name: str, config: KernelConfig) -> Iterator[Check]:
    backend = select_backend(name, config)
    if backend.name == "reference":
        raise UnsupportedError("the reference has nothing to be compared with")
    yield from check_kernels(backend)


def _graph_checks(arguments: Arguments, device: torch.device) -> Iterator[Check]:
    options = EngineOptions(
        backend=arguments.backend, dtype="float16", load_format="dummy", kv_cache_tokens=256
    )
    runner = start_runner("", _TOY_MODEL, options, Ranks(device))
    print(f"Chosen backend: {runner.backend.name} on {device}")
    if runner.backend.name == "reference":
        if device.type == "cuda":
            raise RuntimeError("this GPU does not run the Triton kernels; see the warning above")
        raise UnsupportedError("the reference backend records no graphs")
    if runner.graphs is None:
        raise RuntimeError("start-up turned graphs off; see the error above")
    yield check_graph_replay(runner)


def _report(title: str, checks: Iterator[Check]) -> bool:
    try:
        done = list(checks)
    except UnsupportedError as reason:
        print(f"{title}: skipped, {reason}")
        return True
    except Exception as error:
        print(f"{title}: {type(error).__name__}: {error}")
        return False
    faults = [str(check) for check in done if not check.passed]
    worst = max(check.error for check in done)
    verdict = "; ".join(faults) if faults else f"{len(done)} ok, largest error {worst:.1e}"
    print(f"{title}: {verdict}", flush=True)
    return not faults
