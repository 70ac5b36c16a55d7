"""`klpm doctor`: versions, devices, and every kernel against the reference."""

import platform
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from typing import Literal

import torch

from klpm.engine.machine import Place, available_memory
from klpm.engine.model.config import ModelConfig
from klpm.engine.options import EngineOptions
from klpm.engine.runner.devices import choose_device, has_bfloat16
from klpm.engine.runner.ranks import Ranks
from klpm.engine.startup.build import start_runner
from klpm.engine.startup.recording import check_graph_replay
from klpm.kernels.checks import Check, check_kernels
from klpm.kernels.cpu.library import runnable_instruction_sets
from klpm.kernels.interface import KernelConfig, UnsupportedError
from klpm.kernels.selection import select_backend
from klpm.scripts.bench.hardware import describe_device
from klpm.scripts.command import parse

_HEAD_SHAPES = ((9, 3, 64), (32, 8, 128), (4, 1, 128), (7, 1, 96))
"""Query heads, KV heads and head size: the demo, Llama 8B on 1 and 8 ranks, and an odd one."""
_TOY_MODEL = ModelConfig(
    vocab_size=512,
    hidden_size=256,
    intermediate_size=512,
    num_layers=2,
    num_heads=8,
    num_kv_heads=2,
    head_dim=64,
    rms_norm_eps=1e-5,
    max_position_embeddings=256,
    tie_word_embeddings=False,
    dtype=None,
    rope_inverse_frequencies=tuple(0.75**i for i in range(32)),
    eos_token_ids=(),
)


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Check the kernels on this machine, and print a report to paste into a bug report."""

    device: str = "auto"
    backend: Literal["auto", "triton", "cpu"] = "auto"


@torch.inference_mode()
def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "doctor")
    device = choose_device(arguments.device, Place())
    print("\n".join(_environment()), flush=True)
    dtypes = [torch.float16, torch.float32]
    if has_bfloat16(device):
        dtypes.append(torch.bfloat16)
    results = []
    for dtype in dtypes:
        type_name = str(dtype).removeprefix("torch.")
        for heads, kv_heads, head_dim in _HEAD_SHAPES:
            title = f"{type_name}, {heads} and {kv_heads} heads of {head_dim}"
            config = KernelConfig(device, dtype, heads, kv_heads, head_dim, block_size=16)
            results.append(_report(title, _kernel_checks(arguments.backend, config)))
    results.append(_report("a toy model", _graph_checks(arguments, device)))
    if not all(results):
        sys.exit("Some checks FAILED.")
    print("No check failed.")


def _environment() -> Iterator[str]:
    yield f"Python {platform.python_version()} on {platform.platform()}"
    for package in ("klpm", "torch", "triton", "numpy"):
        try:
            yield f"{package} {version(package)}"
        except PackageNotFoundError:
            yield f"{package} is not installed"
    yield f"CPU: {describe_device(torch.device('cpu'))}, {available_memory() / 2**30:.1f} GiB free"
    yield f"Native kernels: {', '.join(runnable_instruction_sets()) or 'none'}"
    yield f"CUDA {torch.version.cuda}, HIP {torch.version.hip}, {torch.cuda.device_count()} GPUs"
    for index in range(torch.cuda.device_count()):
        yield f"GPU {index}: {describe_device(torch.device('cuda', index))}"
    if torch.cuda.is_available() and torch.distributed.is_nccl_available():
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
