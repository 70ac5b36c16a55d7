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
        "Llama-3.2-1B": Shape(
            hidden=2048, mlp=8192, heads=32, kv_heads=8, head_dim=64, vocab=128_256
        ),
        "Llama-3.1-8B": Shape(
            hidden=4096, mlp=14_336, heads=32, kv_heads=8, head_dim=128, vocab=128_256
        ),
        "Gemma-3-4B": Shape(
            hidden=2560, mlp=10_240, heads=8, kv_heads=4, head_dim=256, vocab=262_208
        ),
    }
)
