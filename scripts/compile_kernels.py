"""`klpm compile-kernels`: builds the Triton kernels for GPUs that need not be present."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product, repeat
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from klpm.kernels.activations import Activation
from klpm.kernels.arithmetic import round_up
from klpm.kernels.attention.plan import AttentionPlan
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.planes import repack
from klpm.kernels.gpu.tiles import TARGETS, Gpu
from klpm.kernels.interface import Expert, HeadNorms, KernelConfig, Matrix, Parts
from klpm.kernels.quant.blocks import FORMATS, BlockType
from klpm.kernels.recurrence import DeltaShape, StateRows
from klpm.kernels.routing import Routing
from klpm.kernels.sampling.draws import DRAW_WORDS
from klpm.kernels.sampling.edits import Edits
from klpm.kernels.seeded_inputs import random_blocks, random_delta_weights
from klpm.scripts.bench.shapes import SHAPES, Shape
from klpm.scripts.command import parse

if TYPE_CHECKING:
    from klpm.kernels.gpu.offline import Usage, Variant

_COLUMNS = "Target", "Model", "Ranks", "Kernel", "Registers", "Stack", "Shared", "Tensor cores"
_PRODUCTS = ("attend", "quantized_matmul", "float8_matmul", "expert_matmul")


class ExpertsShape(NamedTuple):
    hidden: int
    experts: int
    width: int
    chosen: int
    has_biases_and_gains: bool = False


EXPERTS_SHAPES = MappingProxyType(
    {
        "Qwen3-30B-A3B": ExpertsShape(hidden=2048, experts=128, width=768, chosen=8),
        "gpt-oss-120b": ExpertsShape(
            2880, experts=128, width=2880, chosen=4, has_biases_and_gains=True
        ),
    }
)
"""Of these models, only the experts are compiled."""
DELTA_SHAPES = MappingProxyType(
    {
        "Qwen3.5-9B": DeltaShape(
            key_heads=16, value_heads=32, key_dim=128, value_dim=128, taps=4, repeats=2
        )
    }
)
"""Of these, only the delta rule and the gates are."""
_MODELS = (*SHAPES, *EXPERTS_SHAPES, *DELTA_SHAPES)


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Compile the Triton kernels, and print what each needs. Nothing is run, so no GPU is needed.

    Fails if a kernel spills registers or exceeds shared memory, or if a product does not use
    tensor cores. Targets before sm_80 need no tensor cores, and are always compiled in float16.
    """

    targets: tuple[str, ...] = tuple(TARGETS)
    models: tuple[str, ...] = _MODELS
    tensor_parallel_sizes: tuple[Literal[1, 2, 4, 8], ...] = (1, 2, 4, 8)
    dtype: Literal["bfloat16", "float16"] = "bfloat16"
    block_types: tuple[str, ...] = tuple(FORMATS)
    """The types of quantized weights."""


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "compile-kernels")
    for chosen, known in (
        (arguments.targets, TARGETS),
        (arguments.models, _MODELS),
        (arguments.block_types, FORMATS),
    ):
        if unknown := [name for name in chosen if name not in known]:
            sys.exit(f"{unknown[0]} is not one of {', '.join(known)}")
    try:
        from klpm.kernels.gpu.offline import usage
    except ImportError as error:
        sys.exit(f"Triton cannot be imported: {error}")

    _print_row(_COLUMNS)
    print("|---" * len(_COLUMNS) + "|")
    failures = []
    for target, model in product(arguments.targets, arguments.models):
        gpu, sizes = TARGETS[target], arguments.tensor_parallel_sizes
        dtype = getattr(torch, arguments.dtype) if gpu.uses_tensor_cores else torch.float16
        if not gpu.uses_tensor_cores and model in SHAPES and SHAPES[model].head_dim > 256:
            continue  # Such models overflow float16, which is all that this target has.
        # A row covers a kernel at every size, each of which may compile it differently.
        rows: dict[str, list[Usage]] = {}
        for ranks in sizes:
            for name, variant in _named_variants(model, ranks, dtype, gpu, arguments):
                used = usage(variant.compile())
                rows.setdefault(name, []).append(used)
                where = f"{name} for {model} on {ranks} x {target}"
                failures += [f"{where} {fault}" for fault in faults(variant, used)]
        for name, uses in rows.items():
            cells = (
                target,
                model,
                ", ".join(map(str, sizes)),
                name,
                _span([used.registers for used in uses]),
                _span([used.stack_bytes for used in uses]),
                f"{_span([used.shared_bytes for used in uses])} of {gpu.shared_bytes:,}",
                " or ".join(sorted({used.tensor_cores or "none" for used in uses})),
            )
            _print_row(cells)
    if failures:
        sys.exit("\n".join(failures))


def _named_variants(
    model: str, ranks: int, dtype: torch.dtype, gpu: Gpu, arguments: Arguments
) -> Iterator[tuple[str, "Variant"]]:
    if model in EXPERTS_SHAPES:
        return _named_expert_variants(EXPERTS_SHAPES[model], ranks, dtype, gpu, arguments)
    if model in DELTA_SHAPES:
        found = _delta_variants(DELTA_SHAPES[model], ranks, dtype, gpu)
        return ((_row_name(variant), variant) for variant in found)
    return _named_dense_variants(SHAPES[model], ranks, dtype, gpu, arguments)


def _named_expert_variants(
    shape: ExpertsShape, ranks: int, dtype: torch.dtype, gpu: Gpu, arguments: Arguments
) -> Iterator[tuple[str, "Variant"]]:
    plain = expert_variants(shape, ranks, dtype, gpu)
    for variant in plain:
        yield _row_name(variant), variant
    for name in arguments.block_types:
        for variant in expert_variants(shape, ranks, dtype, gpu, BlockType.named(name)):
            if variant not in plain:
                yield f"{_row_name(variant)}, {name}", variant


def _named_dense_variants(
    shape: Shape, ranks: int, dtype: torch.dtype, gpu: Gpu, arguments: Arguments
) -> Iterator[tuple[str, "Variant"]]:
    plain = variants(shape, ranks, dtype, gpu)
    for variant in plain:
        yield _row_name(variant), variant
    for variant in variants(shape, ranks, dtype, gpu, integer_cache=torch.int8):
        if variant not in plain:
            yield f"{_row_name(variant)}, int8 cache", variant
    for name in arguments.block_types:
        for variant in quantized_variants(name, shape.mlp // ranks, dtype, gpu):
            yield f"{_row_name(variant)}, {name}", variant


def variants(
    shape: Shape, ranks: int, dtype: torch.dtype, gpu: Gpu, integer_cache: torch.dtype | None = None
) -> list["Variant"]:
    """The kernel variants that one rank compiles, found by recording launches on meta tensors."""
    from klpm.kernels.gpu.offline import Recorder

    heads, kv_heads, tokens = shape.heads // ranks, max(1, shape.kv_heads // ranks), 64
    config = KernelConfig(
        torch.device("meta"),
        dtype,
        num_heads=heads,
        num_kv_heads=kv_heads,
        head_dim=shape.head_dim,
        block_size=16,
    )
    recorder = Recorder(gpu)
    backend = TritonBackend(replace(config, integer_cache=integer_cache), (gpu, recorder))

    def rows(width: int, dtype: torch.dtype = dtype) -> Tensor:
        return torch.empty(tokens, width, dtype=dtype, device=config.device)

    x, ints, cache = rows(shape.hidden), rows(1, torch.int32)[:, 0], backend.new_cache(64)
    qkv, attended = rows((heads + 2 * kv_heads) * shape.head_dim), rows(heads * shape.head_dim)
    plan, parts = AttentionPlan(ints, ints, ints, ints, ints), Parts.allocate(tokens, config)
    gate_up = backend.pack([], 2 * shape.mlp // ranks, shape.hidden, gated=True)
    sinks = rows(1, torch.float32)[:, 0] if shape.has_sinks else None
    for window in (None, 512):
        backend.attention(qkv[:, : attended.shape[1]], cache, plan, parts, attended, window, sinks)
    norms, cos_sin = HeadNorms(rows(shape.head_dim)[:2], 1e-6), rows(shape.head_dim, torch.float32)
    for each in (None, norms, replace(norms, norms_values=True)):
        backend.rope_store(qkv, ints, ints, cos_sin, cache, each)
    backend.rope_store(attended, ints, ints, cos_sin, None, norms)
    backend.add_rms_norm(None, x, x[0], 1e-5, x)
    backend.add_rms_norm(x, x, x[0], 1e-5, x)
    for activation in get_args(Activation):
        activating = TritonBackend(replace(config, activation=activation), (gpu, recorder))
        activating.linear(x, gate_up, rows(shape.mlp // ranks))
    counts = backend.new_token_counts(1, shape.vocab)
    backend.edit_logits(rows(shape.vocab, torch.float32), Edits(ints, ints, ints), counts)
    backend.sample(rows(shape.vocab, torch.float32), rows(DRAW_WORDS, torch.int32), ints)
    return recorder.variants


def quantized_variants(name: str, inputs: int, dtype: torch.dtype, gpu: Gpu) -> list["Variant"]:
    """The variants for a quantized matrix with a bias. A non-GGUF block has 128 weights here."""
    from klpm.kernels.gpu.offline import Recorder

    recorder = Recorder(gpu)
    config = KernelConfig(
        torch.device("cpu"), dtype, num_heads=1, num_kv_heads=1, head_dim=64, block_size=16
    )
    backend = TritonBackend(config, (gpu, recorder))
    type = BlockType.named(name)
    blocks = random_blocks(type, 1, round_up(inputs, type.length)).select(slice(1), slice(inputs))
    matrix = backend.join([backend.repack(blocks)], outputs=1, bias=torch.zeros(1))
    backend.linear(torch.empty(1, inputs, dtype=dtype), matrix, torch.empty(1, 1, dtype=dtype))
    backend.embed(matrix, torch.zeros(1, dtype=torch.int32), 0, torch.empty(1, inputs, dtype=dtype))
    return recorder.variants


def expert_variants(
    shape: ExpertsShape, ranks: int, dtype: torch.dtype, gpu: Gpu, type: BlockType | None = None
) -> list["Variant"]:
    """The variants for the last rank's share of the experts. Without a type, they are floats."""
    from klpm.kernels.gpu.offline import Recorder

    recorder = Recorder(gpu)
    config = KernelConfig(
        torch.device("meta"), dtype, num_heads=1, num_kv_heads=1, head_dim=64, block_size=16
    )
    backend = TritonBackend(config, (gpu, recorder))

    def matrix(outputs: int, columns: range, gated: bool) -> Matrix:
        bias = torch.zeros(outputs) if shape.has_biases_and_gains else None
        if type is None:
            return backend.pack([], outputs, len(columns), bias, gated)
        # Repacking needs real values, so it gets one row, which then gives the planes' widths.
        blocks = random_blocks(type, 1, round_up(columns.stop, type.length))
        row = repack(replace(blocks, columns=columns), torch.device("cpu"))
        parts = 2 if gated else 1
        tensors = {
            name: plane.to(config.device).expand(outputs // parts, -1)
            for name, plane in row.tensors.items()
        }
        return backend.join([replace(row, tensors=tensors)] * parts, outputs, bias, gated)

    width = shape.width // ranks
    expert = Expert(
        gate_up=matrix(2 * width, range(shape.hidden), gated=True),
        down=matrix(shape.hidden, range(shape.width - width, shape.width), gated=False),
    )
    experts = backend.stack(repeat(expert, shape.experts), shape.experts)
    x = torch.empty(64, shape.hidden, dtype=dtype, device=config.device)
    gains = x.float().new_empty(shape.experts) if shape.has_biases_and_gains else None
    for renormalizes in (True, False):
        routing = Routing(chosen=shape.chosen, renormalizes=renormalizes)
        backend.mix_experts(x, x.new_empty(len(x), shape.experts), routing, experts, x, gains)
    return recorder.variants


def _delta_variants(shape: DeltaShape, ranks: int, dtype: torch.dtype, gpu: Gpu) -> list["Variant"]:
    from klpm.kernels.gpu.offline import Recorder

    recorder, device = Recorder(gpu), torch.device("meta")
    config = KernelConfig(device, dtype, num_heads=1, num_kv_heads=1, head_dim=64, block_size=16)
    backend = TritonBackend(config, (gpu, recorder))
    own = replace(shape, key_heads=shape.key_heads // ranks, value_heads=shape.value_heads // ranks)
    widths = own.channels + own.width, 2 * own.value_heads, own.width, 1
    qkvz, ba, out, gate = (torch.empty(64, width, dtype=dtype, device=device) for width in widths)
    ints, states = out.new_empty(64, dtype=torch.int32), out.float().new_empty(2, own.state_floats)
    weights = random_delta_weights(backend, own)
    backend.delta_rule(qkvz, ba, weights, StateRows(ints, ints, ints), states, out)
    backend.sigmoid_gate(out, qkvz[:, : own.width], out)
    backend.sigmoid_gate(out, gate, out, adds=True)
    return recorder.variants


def faults(variant: "Variant", used: "Usage") -> list[str]:
    needs_tensor_cores = variant.name in _PRODUCTS and variant.gpu.uses_tensor_cores
    checks = {
        "spills registers": used.stack_bytes > 0,
        "exceeds shared memory": used.shared_bytes > variant.gpu.shared_bytes,
        "uses no tensor cores": needs_tensor_cores and not used.tensor_cores,
    }
    return [fault for fault, found in checks.items() if found]


def _row_name(variant: "Variant") -> str:
    constants, options = variant.constants, variant.options
    if variant.name == "attend":
        schedule = f"{options['num_warps']} warps, {options['num_stages']} stages"
        name = "attend" if constants["window"] is None else "attend in a window"
        return f"{name} {constants['ROWS']}x{constants['KEYS']}, {schedule}"
    if variant.name == "apply_gate":
        return f"apply_gate ({constants['ACTIVATION']})"
    if variant.name == "float8_matmul":
        return f"float8_matmul {constants['ROWS']}x{constants['OUTPUTS']}"
    if constants.get("norms") is not None:
        return "rope_store (head norms)"
    if variant.name == "add_rms_norm" and constants["update"] is None:
        return "add_rms_norm (first layer)"
    return variant.name


def _print_row(cells: tuple[str, ...]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _span(values: list[int]) -> str:
    return " to ".join(f"{value:,}" for value in sorted({min(values), max(values)}))
