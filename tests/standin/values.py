"""PTX's types as numpy arrays. Floats that are narrower than float32 are computed in float32."""

from types import MappingProxyType

import numpy as np
import torch

_INTEGERS = {
    f"{kind}{bits}": f"{'int' if kind == 's' else 'uint'}{bits}"
    for kind in "bus"
    for bits in (8, 16, 32, 64)
}
_OTHERS = {
    "pred": "bool",
    "f64": "float64",
    "f32": "float32",
    "tf32": "float32",
    "f16": "float16",
    "bf16": "uint16",
    "e4m3": "uint8",
    "e5m2": "uint8",
    "f16x2": "uint32",
    "bf16x2": "uint32",
    "e4m3x2": "uint16",
    "e5m2x2": "uint16",
}
STORAGE = MappingProxyType({type: np.dtype(name) for type, name in (_INTEGERS | _OTHERS).items()})
"""The numpy type that holds the bits of each PTX type."""

_FLOAT8 = MappingProxyType({"e4m3": torch.float8_e4m3fn, "e5m2": torch.float8_e5m2})
_BFLOAT16_NAN = 0x7FFF


def bits_of(type: str) -> int:
    return 1 if type == "pred" else 8 * STORAGE[type].itemsize


def is_integer(type: str) -> bool:
    return type in _INTEGERS


def decode(stored: np.ndarray, type: str) -> np.ndarray:
    """The numbers that the bits mean. A pair type such as f16x2 gives [threads, 2], low first."""
    if type in _INTEGERS or type in ("f32", "pred", "f64"):
        return stored
    if type.endswith("x2"):
        half = type.removesuffix("x2")
        return decode(np.ascontiguousarray(stored).view(STORAGE[half]), half).reshape(-1, 2)
    if type == "bf16":
        return (stored.astype(np.uint32) << 16).view(np.float32)
    if type == "tf32":
        return (stored.view(np.uint32) & 0xFFFFE000).view(np.float32)
    if type in _FLOAT8:
        return torch.tensor(stored).view(_FLOAT8[type]).float().numpy()
    return stored.astype(np.float32)


def encode(numbers: np.ndarray, type: str) -> np.ndarray:
    """Floats round to the nearest, with ties to even. Integers wrap."""
    if type.endswith("x2"):
        return encode(numbers.ravel(), type.removesuffix("x2")).view(STORAGE[type])
    if type == "bf16":
        bits = numbers.astype(np.float32).view(np.uint32)
        is_odd = (bits >> 16) & 1
        rounded = (bits + 0x7FFF + is_odd) >> 16
        return np.where(np.isnan(numbers), _BFLOAT16_NAN, rounded).astype(np.uint16)
    if type in _FLOAT8:
        largest = torch.finfo(_FLOAT8[type]).max  # PTX converts to these only with saturation.
        clipped = torch.tensor(numbers).clamp(-largest, largest)
        return clipped.to(_FLOAT8[type]).view(torch.uint8).numpy()
    return numbers.astype(STORAGE[type], copy=False)
