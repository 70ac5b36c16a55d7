"""The arguments of each native kernel, declared once.

Each class has the name, the fields and the order of a struct in csrc/, which a test checks by
compiling against it. Every field is eight bytes wide. Needs no torch.
"""

import struct
from functools import cache
from typing import NewType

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
    activation: int


class Embed(Struct, kw_only=True):
    weight: Address
    entries: int
    width: int
    first_id: int
    ids: Address
    rows: int
    out: Address
    scale: float


class Layout(Struct, kw_only=True, frozen=True):
    """How quantized weights are stored. csrc/panel_layout.h explains it."""

    codes: int
    scales: int
    has_minimum: int
    block_groups: int


class Segment(Struct, kw_only=True):
    panels: Address
    layout: Layout
    outputs: int
    panel_bytes: int


class Repack(Struct, kw_only=True):
    packing: int
    layout: Layout
    source: Address
    source_row_bytes: int
    source_block_bytes: int
    blocks: int
    rows: Address
    count: int
    panels: Address


class QuantizedLinear(Struct, kw_only=True):
    segments: Address
    count: int
    bias: Address
    inputs: int
    lead: int
    gated: int
    refined: int
    x: Address
    x_stride: int
    rows: int
    out: Address
    out_stride: int
    scratch: Address
    activation: int


class QuantizedEmbed(Struct, kw_only=True):
    table: Address
    width: int
    first_id: int
    ids: Address
    rows: int
    out: Address
    scale: float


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
    stride: int
    rows: int
    positions: Address
    slots: Address
    cos_sin: Address
    max_positions: int
    norm_weights: Address
    eps: float
    norms_values: int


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
    part_sums: Address
    part_notes: Address
    max_parts: int
    window: int
    sinks: Address


class Sample(Struct, kw_only=True):
    logits: Address
    stride: int
    rows: int
    vocab: int
    draws: Address
    out: Address


class MixFloatExperts(Struct, kw_only=True):
    weights: Address
    biases: Address
    gains: Address
    count: int
    hidden: int
    width: int
    lead: int
    activation: int
    chosen: int
    renormalizes: int
    x: Address
    x_stride: int
    rows: int
    scores: Address
    out: Address
    choices: Address
    picks: Address
    inner: Address
    prepared_x: Address
    prepared_inner: Address


class MixQuantizedExperts(MixFloatExperts, kw_only=True):
    pass


class DeltaShape(Struct, kw_only=True):
    key_heads: int
    value_heads: int
    key_dim: int
    value_dim: int
    taps: int
    repeats: int
    matrix_floats: int
    head_floats: int


class DeltaRule(Struct, kw_only=True):
    shape: DeltaShape
    qkvz: Address
    ba: Address
    rows: int
    positions: Address
    states: Address
    checkpoints: Address
    pool: Address
    pool_states: int
    state_stride: int
    convolution: Address
    decay_rates: Address
    time_biases: Address
    norm: Address
    eps: float
    out: Address


class SigmoidGate(Struct, kw_only=True):
    x: Address
    gates: Address
    gate_stride: int
    has_one_gate: int
    adds: int
    rows: int
    width: int
    out: Address


class Add(Struct, kw_only=True):
    update: Address
    rows: int
    width: int
    scale: float
    total: Address


class MultiplyActivated(Struct, kw_only=True):
    x: Address
    x_stride: int
    rows: int
    width: int
    activation: int
    gates: Address


class SoftCap(Struct, kw_only=True):
    x: Address
    count: int
    cap: float


KERNELS = (
    Linear,
    Embed,
    QuantizedLinear,
    QuantizedEmbed,
    TakeRows,
    AddRmsNorm,
    RopeStore,
    Attention,
    Sample,
    MixFloatExperts,
    MixQuantizedExperts,
    DeltaRule,
    SigmoidGate,
    Add,
    MultiplyActivated,
    SoftCap,
)
"""In the order of `Kernel` in csrc/library.cpp."""
TYPES = ("float32", "bfloat16", "float16", "int16", "int8")
"""In the order of `Type` there."""
CALL_BYTES = 256
INPUT_GROUP_BYTES, ROUNDED_ROW_BYTES = 64, 192
"""The sizes of `InputGroup` and `RoundedRow` in csrc/rounded_input.h."""
PICK_BYTES = 8
"""The size of `Pick` and of `Choice`."""


def encode(arguments: Struct, type_name: str) -> bytes:
    """Packs a `Call` of csrc/library.cpp: the kernel, its stored type, and its arguments."""
    kernel = type(arguments)
    head = struct.pack("qq", KERNELS.index(kernel), TYPES.index(type_name))
    return (head + pack(arguments)).ljust(CALL_BYTES, b"\0")


def pack(record: Struct) -> bytes:
    values = [pack(value) if isinstance(value, Struct) else value for value in astuple(record)]
    return _format(type(record)).pack(*values)


@cache
def _format(record: type[Struct]) -> struct.Struct:
    codes = []
    for field in fields(record):
        if field.type in (int, Address):
            codes.append("q")
        elif field.type is float:
            codes.append("d")
        else:
            codes.append(f"{_format(field.type).size}s")
    return struct.Struct("".join(codes))
