"""A stand-in GPU that runs Triton's compiled PTX on CPU tensors. See docs/stand-in.md.

In a test, or in a script that is run with `PYTHONPATH=tests`:

    with stand_in_gpu(90, processors=4) as gpu:
        llm = LLM(model, backend="triton", dtype="bfloat16")
        llm.generate(prompts)
    print(gpu.executed, gpu.replays)

The first argument is the architecture: 75, 80, 89 or 90. With `executes=False`, the driver discards
every launch and replay, so that the host's work can be timed. `triton_device` takes the same two
arguments and does not touch klpm, so it works with any Triton code.
"""

from standin.device import triton_device
from standin.engine import stand_in_gpu
from standin.errors import CaptureError, KernelError, UnknownInstructionError

__all__ = [
    "CaptureError",
    "KernelError",
    "UnknownInstructionError",
    "stand_in_gpu",
    "triton_device",
]
