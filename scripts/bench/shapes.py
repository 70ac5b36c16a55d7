"""The model shapes that kernels are timed and compiled for."""

from types import MappingProxyType
from typing import NamedTuple


class Shape(NamedTuple):
    hidden: int
    mlp: int
    heads: int
    kv_heads: int
    head_dim: int
    vocab: int


SHAPES = MappingProxyType(
    {
        "Llama-3.2-1B": Shape(2048, 8192, 32, 8, 64, 128_256),
        "Llama-3.1-8B": Shape(4096, 14_336, 32, 8, 128, 128_256),
    }
)
