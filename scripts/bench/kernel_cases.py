"""What `klpm bench kernels` times: each case is one problem and the ways to compute it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import import_module
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention.bias import causal_lower_right

from klpm.kernels.checks import tolerance_of
from klpm.kernels.interface import Backend, Matrix
from klpm.kernels.seeded_inputs import AttentionProblem, noise, random_blocks
from klpm.kernels.selection import select_backend
from klpm.scripts.bench.hardware import usable_torch_dtype
from klpm.scripts.bench.shapes import Shape

Action = Callable[[], Tensor]

_QUANTIZED_TYPES = ("Q4_K", "Q6_K", "Q8_0")
_ROUNDING_TOLERANCE = 0.05
"""For kernels that round their inputs to integers, when the expected values come from floats."""


@dataclass(frozen=True)
class Case:
    backend: Backend
    name: str
    flops: int
    bytes: int
    """The fewest bytes that must be read from memory."""
    expected: Tensor
    actions: dict[str, Action]
    tolerance: float
    integer_bits: int | None = None
    """The size of the integers that it multiplies, which decides its peak. None for floats."""


def cases(backend: Backend, shape: Shape, context: int) -> Iterator[Case]:
    config, row_counts = backend.config, (1, 8, 32, context // 4)
    torch_dtype = usable_torch_dtype(config.device, config.dtype)
    yield from _attention_cases(backend, context, torch_dtype)
    weight = (noise(backend, 0, shape.mlp, shape.hidden) * shape.hidden**-0.5).to(config.dtype)
    for rows in row_counts:
        # One row is bound by memory, and quick in any type.
        yield _matmul(backend, weight, rows, config.dtype if rows == 1 else torch_dtype)
    if backend.is_for_gpus or not backend.runs_quantized:
        return  # The other cases multiply integers, whose peak is measured only on a CPU.
    for type_name in _QUANTIZED_TYPES:
        yield from _quantized_matmuls(backend, type_name, shape, row_counts)
    for integer_cache in (torch.int16, torch.int8):
        integer_backend = select_backend("cpu", replace(config, integer_cache=integer_cache))
        yield from _attention_cases(integer_backend, context, torch_dtype)


def _matmul(backend: Backend, weight: Tensor, rows: int, torch_dtype: torch.dtype) -> Case:
    outputs, inputs = weight.shape
    x = noise(backend, 1, rows, inputs)
    theirs = partial(F.linear, x.to(torch_dtype), weight.to(torch_dtype))
    return Case(
        backend=backend,
        name=f"matmul {rows} x {inputs} x {outputs}",
        flops=2 * rows * weight.numel(),
        bytes=weight.nbytes,
        expected=F.linear(x.float(), weight.float()),
        actions={
            "klpm": _linear(backend, x, backend.pack([weight], outputs, inputs)),
            _torch_name(backend, torch_dtype): theirs,
        },
        tolerance=tolerance_of(backend.config.dtype),
    )


def _quantized_matmuls(
    backend: Backend, type_name: str, shape: Shape, row_counts: Iterable[int]
) -> Iterator[Case]:
    blocks = random_blocks(type_name, shape.mlp, shape.hidden)
    matrix = backend.join([backend.repack(blocks)], shape.mlp)
    weight = torch.from_numpy(blocks.expand())
    for rows in row_counts:
        x = noise(backend, 1, rows, shape.hidden)
        yield Case(
            backend=backend,
            name=f"matmul {rows} x {shape.hidden} x {shape.mlp}, {type_name}",
            flops=2 * rows * weight.numel(),
            bytes=blocks.data.nbytes,
            expected=F.linear(x, weight),
            actions={"klpm": _linear(backend, x, matrix)},
            tolerance=_ROUNDING_TOLERANCE,
            integer_bits=8,
        )


def _linear(backend: Backend, x: Tensor, matrix: Matrix) -> Action:
    out = noise(backend, 2, len(x), matrix.outputs)

    def run() -> Tensor:
        backend.linear(x, matrix, out)
        return out

    return run


def _attention_cases(backend: Backend, context: int, torch_dtype: torch.dtype) -> Iterator[Case]:
    chunk, attention = context // 4, partial(_attention, backend, torch_dtype)
    yield attention(f"prefill {chunk} on {context - chunk}", cached=context - chunk, new=chunk)
    yield attention(f"decode 1 x {context}", cached=context - 1)
    yield attention(f"decode 8 x {context}", count=8, cached=context - 1)
    yield attention(f"shared 32 x {context}", count=32, shared=context, cached=15)


def _attention(
    backend: Backend,
    torch_dtype: torch.dtype,
    name: str,
    *,
    count: int = 1,
    shared: int = 0,
    cached: int,
    new: int = 1,
) -> Case:
    config, length = backend.config, shared + cached + new
    make_problem = partial(
        AttentionProblem, backend, sequences=count, shared=shared, cached=cached, new=new
    )
    problem = make_problem()
    dense = problem.dense()
    pairs = count * (new * length - new * (new - 1) // 2)
    kv_values = (shared + count * (cached + new)) * 2 * config.num_kv_heads * config.head_dim
    case = Case(
        backend=backend,
        name=name,
        flops=4 * pairs * config.num_heads * config.head_dim,
        bytes=kv_values * config.cache_dtype.itemsize,
        expected=_sdpa(*(tensor.float() for tensor in dense))(),
        actions={"klpm": problem.run},
        tolerance=tolerance_of(config.dtype),
    )
    if config.integer_cache:
        # No other library has such a cache. Its int8 values are widened to be multiplied.
        name = f"{name}, {_type_name(config.integer_cache)} cache"
        return replace(case, name=name, tolerance=_ROUNDING_TOLERANCE, integer_bits=16)
    if shared:
        case.actions["klpm ungrouped"] = make_problem(grouped=False).run
    case.actions[_torch_name(backend, torch_dtype)] = _sdpa(*(t.to(torch_dtype) for t in dense))
    if config.device.type == "cuda":
        case.actions.update(_gpu_libraries(*dense))
    return case


def _torch_name(backend: Backend, dtype: torch.dtype) -> str:
    return "torch" if dtype == backend.config.dtype else f"torch {_type_name(dtype)}"


def _type_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _sdpa(queries: Tensor, keys: Tensor, values: Tensor) -> Action:
    """PyTorch's attention at its fastest: on contiguous KV, with a decode's GQA heads as rows."""
    count, new, _, dim = queries.shape
    q, k, v = (tensor.transpose(1, 2).contiguous() for tensor in (queries, keys, values))
    if new == 1:
        return lambda: F.scaled_dot_product_attention(q.view(count, k.shape[1], -1, dim), k, v)
    mask = causal_lower_right(new, k.shape[2])
    return lambda: F.scaled_dot_product_attention(q, k, v, mask, enable_gqa=True).transpose(1, 2)


def _gpu_libraries(queries: Tensor, keys: Tensor, values: Tensor) -> dict[str, Action]:
    """FlashAttention and FlashInfer, if installed. Their causal masks end at the last key too."""
    actions: dict[str, Action] = {}
    if flash := _optional("flash_attn", "flash_attn_with_kvcache"):
        actions["flash-attn"] = lambda: flash(queries, keys, values, causal=True)
    if len(queries) == 1 and queries.shape[1] > 1:
        if prefill := _optional("flashinfer", "single_prefill_with_kv_cache"):
            actions["flashinfer"] = lambda: prefill(queries[0], keys[0], values[0], causal=True)
    elif wrapper := _optional("flashinfer", "BatchDecodeWithPagedKVCacheWrapper"):
        # Planning compiles, and can fail, so it waits for the first call.
        planned = cache(lambda: _plan_flashinfer(wrapper, queries, keys))
        actions["flashinfer"] = lambda: planned().run(queries[:, 0], (keys, values))
    return actions


def _plan_flashinfer(wrapper: Callable, queries: Tensor, keys: Tensor) -> Any:
    count, length, kv_heads, dim = keys.shape
    decode = wrapper(queries.new_zeros(128 << 20, dtype=torch.uint8), use_tensor_cores=True)
    pages = torch.arange(count + 1, dtype=torch.int32, device=keys.device)  # One per sequence.
    last_page_lengths = torch.full_like(pages[1:], length)
    heads = queries.shape[2]
    decode.plan(
        pages,
        pages[:-1],
        last_page_lengths,
        heads,
        kv_heads,
        dim,
        length,
        q_data_type=keys.dtype,
        kv_data_type=keys.dtype,
    )
    return decode


def _optional(module: str, name: str) -> Callable | None:
    try:
        return getattr(import_module(module), name, None)
    except Exception:  # A broken install fails in many ways.
        return None
