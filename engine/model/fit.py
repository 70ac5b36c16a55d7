"""Refuses weights that do not fit in memory, and says what would. Needs no torch."""

import math

from klpm.engine.errors import StartupError
from klpm.engine.machine import Place, available_memory, is_surely_cpu, torchrun_place
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.sharding import Shard
from klpm.engine.options import EngineOptions

_GIB = 2**30
_WEIGHTS_SHARE = 0.8
"""Of the free memory, in what an error suggests. The rest is for the KV cache and activations."""
_FOUR_BITS = 5.0
"""What a weight of a 4-bit model takes, with its scales and the matrices that are kept wider."""
_SMALLER_WEIGHTS = (
    ("16-bit weights, as with --dtype bfloat16", 16.0),
    ("8-bit weights, as with --quantization int8", 8.5),
    ("a 4-bit file, such as a Q4_K_M GGUF", _FOUR_BITS),
)


def require_room(
    parameters: int, bits: float, free: int, ranks: int = 1, on_gpu: bool = False
) -> None:
    """`parameters` and the `free` bytes are those of one rank."""
    needed = int(parameters * bits / 8)
    if needed <= free:
        return
    room = free * _WEIGHTS_SHARE
    remedies = [
        f"{name} ({parameters * smaller / 8 / _GIB:.2f} GiB)"
        for name, smaller in _SMALLER_WEIGHTS
        if smaller < bits and parameters * smaller / 8 <= room
    ]
    if on_gpu:
        gpus = math.ceil(ranks * needed / max(room, 1))
        remedies.append(f"--tensor-parallel-size {gpus} or more")
    most = ranks * room * 8 / _FOUR_BITS
    remedy = " or ".join(remedies) or f"a 4-bit model of up to {most / 1e9:.2g}B parameters"
    raise too_large("the weights", needed, free, remedy)


def require_room_before_download(config: ModelConfig, options: EngineOptions) -> None:
    """Counts the least that the weights can take. Without torch, a GPU's memory is unknown."""
    if not is_surely_cpu(options.device):
        return
    bits = 32.0 if options.dtype == "float32" else 16.0
    if options.quantization:
        bits = 8.5
    elif config.quantization and options.dtype == "auto":
        bits = config.quantization.bits
    place = torchrun_place() or Place()
    own = Shard.of(config).count_parameters(config) * place.local_size // place.size
    require_room(own, bits, available_memory())


def too_large(purpose: str, needed: int, free: int, remedy: str) -> StartupError:
    return StartupError(
        f"not enough memory for {purpose}: {needed / _GIB:.2f} GiB needed, "
        f"{free / _GIB:.2f} GiB available; {remedy} would fit"
    )
