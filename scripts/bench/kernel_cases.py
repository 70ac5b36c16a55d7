"""What `klpm bench kernels` times: each case is one problem and the ways to compute it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention.bias import causal_lower_right

from klpm.kernels.interface import Backend
from klpm.kernels.seeded_inputs import AttentionProblem, noise
from klpm.scripts.bench.shapes import Shape

Action = Callable[[], Tensor]


@dataclass(frozen=True)
class Case:
    name: str
    flops: int
    bytes: int
    """The least that must be read from memory."""
    expected: Tensor
    actions: dict[str, Action]


def cases(backend: Backend, shape: Shape, context: int) -> Iterator[Case]:
    chunk = context // 4
    yield _attention(
        f"prefill {chunk} on {context - chunk}", backend, cached=context - chunk, new=chunk
    )
    yield _attention(f"decode 1 x {context}", backend, cached=context - 1)
    yield _attention(f"decode 8 x {context}", backend, count=8, cached=context - 1)
    yield _attention(f"shared 32 x {context}", backend, count=32, shared=context, cached=15)
    weight = (noise(backend, 0, shape.mlp, shape.hidden) * shape.hidden**-0.5).to(
        backend.config.dtype
    )
    for rows in (1, 32, chunk):
        yield _matmul(backend, weight, rows)


def _matmul(backend: Backend, weight: Tensor, rows: int) -> Case:
    outputs, inputs = weight.shape
    matrix = backend.pack([weight], outputs, inputs)
    x, out = noise(backend, 1, rows, inputs), noise(backend, 2, rows, outputs)
    narrow_x = x.to(weight.dtype)

    def ours() -> Tensor:
        backend.linear(x, matrix, out)
        return out

    actions = {"klpm": ours, "torch": lambda: F.linear(narrow_x, weight)}
    expected = F.linear(x.float(), weight.float())
    name = f"matmul {rows} x {inputs} x {outputs}"
    return Case(name, 2 * rows * weight.numel(), weight.nbytes, expected, actions)


def _attention(
    name: str, backend: Backend, *, count: int = 1, shared: int = 0, cached: int, new: int = 1
) -> Case:
    config, length = backend.config, shared + cached + new
    make_problem = partial(
        AttentionProblem, backend, sequences=count, shared=shared, cached=cached, new=new
    )
    problem = make_problem()
    actions: dict[str, Action] = {"klpm": problem.run}
    if shared:
        actions["klpm ungrouped"] = make_problem(grouped=False).run
    dense = problem.dense()
    actions["torch"] = _sdpa(*dense)
    if config.device.type == "cuda":
        actions |= _gpu_libraries(*dense)
    pairs = count * (new * length - new * (new - 1) // 2)
    kv_bytes = (shared + count * (cached + new)) * 2 * config.num_kv_heads * config.head_dim
    flops = 4 * pairs * config.num_heads * config.head_dim
    expected = _sdpa(*(tensor.float() for tensor in dense))()
    return Case(name, flops, kv_bytes * config.dtype.itemsize, expected, actions)


def _sdpa(queries: Tensor, keys: Tensor, values: Tensor) -> Action:
    """SDPA at its best: KV is already gathered, and a decode's GQA group is its query rows."""
    count, new, _, dim = queries.shape
    q, k, v = (tensor.transpose(1, 2).contiguous() for tensor in (queries, keys, values))
    if new == 1:
        return lambda: F.scaled_dot_product_attention(q.view(count, k.shape[1], -1, dim), k, v)
    mask = causal_lower_right(new, k.shape[2])
    return lambda: F.scaled_dot_product_attention(q, k, v, mask, enable_gqa=True).transpose(1, 2)


def _gpu_libraries(queries: Tensor, keys: Tensor, values: Tensor) -> dict[str, Action]:
    """Those that are installed. Both align the causal mask with the last key, as we do."""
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
