"""The arguments of each native kernel, declared once.

Each class has the name, the fields and the order of a struct in csrc/, which a test checks by
compiling against it. Every field is eight bytes wide.
"""

import struct
from functools import cache
from typing import NewType

import torch
from msgspec import Struct
from msgspec.structs import astuple, fields

Address = NewType("Address", int)
NULL = Address(0)


class Pool(Struct, kw_only=True):
    """One layer's keys and values. It is `KVCache` in C++."""

    keys: Address
    values: Address
    strips: int
    heads: int
    kv_heads: int
    head_dim: int


class Linear(Struct, kw_only=True):
    weight: Address
    bias: Address
    outputs: int
    inputs: int
    gated: int
    x: Address
    x_stride: int
    rows: int
    out: Address
    out_stride: int
    packed_x: Address


class Embed(Struct, kw_only=True):
    weight: Address
    entries: int
    width: int
    first_id: int
    ids: Address
    rows: int
    out: Address


class TakeRows(Struct, kw_only=True):
    x: Address
    stride: int
    available: int
    width: int
    rows: Address
    count: int
    out: Address


class AddRmsNorm(Struct, kw_only=True):
    update: Address
    residual: Address
    weight: Address
    rows: int
    width: int
    eps: float
    out: Address


class RopeStore(Struct, kw_only=True):
    cache: Pool
    qkv: Address
    rows: int
    positions: Address
    slots: Address
    cos_sin: Address
    max_positions: int
    norm_weights: Address
    eps: float


class Attention(Struct, kw_only=True):
    cache: Pool
    page_size: int
    queries: Address
    query_stride: int
    tokens: int
    out: Address
    counts: Address
    items: Address
    max_items: int
    entries: Address
    max_entries: int
    merges: Address
    max_merges: int
    pages: Address
    max_pages: int
    part_values: Address
    part_lse: Address
    max_parts: int


class Sample(Struct, kw_only=True):
    logits: Address
    stride: int
    rows: int
    vocab: int
    draws: Address
    out: Address


KERNELS = (Linear, Embed, TakeRows, AddRmsNorm, RopeStore, Attention, Sample)
"""In the order of `Kernel` in csrc/library.cpp."""
TYPES = (torch.float32, torch.bfloat16, torch.float16)
"""In the order of `Type` there."""
CALL_BYTES = 256


def encode(arguments: Struct, dtype: torch.dtype) -> bytes:
    """A `Call` of csrc/library.cpp: the kernel, the type of what it stores, and its arguments."""
    kernel = type(arguments)
    head = struct.pack("qq", KERNELS.index(kernel), TYPES.index(dtype))
    return (head + _pack(arguments)).ljust(CALL_BYTES, b"\0")


def _pack(record: Struct) -> bytes:
    values = [_pack(value) if isinstance(value, Struct) else value for value in astuple(record)]
    return _layout(type(record)).pack(*values)


@cache
def _layout(record: type[Struct]) -> struct.Struct:
    codes = []
    for field in fields(record):
        if field.type in (int, Address):
            codes.append("q")
        elif field.type is float:
            codes.append("d")
        else:
            codes.append(f"{_layout(field.type).size}s")
    return struct.Struct("".join(codes))
