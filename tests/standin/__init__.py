"""A stand-in GPU that runs Triton's compiled PTX on CPU tensors. See docs/stand-in.md."""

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
