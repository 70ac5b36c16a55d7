"""The Triton kernels as compiled for GPUs. Nothing here runs them."""

import re

import numpy as np
import pytest
import torch

pytest.importorskip("triton")

from triton._C.libtriton import ir, nvidia
from triton.backends.compiler import GPUTarget
from triton.compiler import make_backend

from klpm.engine.runner.inputs import upload
from klpm.kernels.attention.plan import AttentionPlan, plan_attention
from klpm.kernels.gpu import offline
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import KernelConfig, Parts
from klpm.kernels.sampling.draws import DRAW_WORDS
from klpm.scripts.bench.shapes import SHAPES
from klpm.scripts.compile_kernels import faults, main, variants

LLAMA = SHAPES["Llama-3.1-8B"]


def lower(variant, last_stage):
    """The first stages of a compilation, which take a small part of its time."""
    target, context = GPUTarget("cuda", variant.gpu.arch, 32), ir.context()
    compiler, stages = make_backend(target), {}
    options = compiler.parse_options(variant.options)
    ir.load_dialects(context)
    compiler.load_dialects(context)
    compiler.add_stages(stages, options, variant.source.language)
    functions = compiler.get_codegen_implementation(options)
    module = variant.source.make_ir(target, options, functions, compiler.get_module_map(), context)
    for stage in list(stages)[: list(stages).index(last_stage) + 1]:
        module = stages[stage](module, {})
    module.context = context
    return module


def shared_bytes(variant):
    module = lower(variant, "ttgir")
    passes = ir.pass_manager(module.context)
    nvidia.passes.ttgpuir.add_allocate_shared_memory_nv(passes, variant.gpu.arch, 87)
    passes.run(module, "allocate")
    return module.get_int_attr("ttg.shared")


def test_the_command_compiles_a_model_within_the_limits(capsys):
    model = ["--models", "Llama-3.1-8B", "--tensor-parallel-sizes", "8", "--block-types", "Q5_K"]
    main(["--targets", "sm_80", *model])
    rows = capsys.readouterr().out.splitlines()[2:]
    assert len(rows) == 24 and sum("mma.sync" in row for row in rows) == 9
    assert sum("attend in a window" in row for row in rows) == 4
    # The short cut that the test of other shapes takes gives the compiler's own figure.
    wide = variants(LLAMA, 8, torch.bfloat16, TARGETS["sm_80"])[0]
    assert f"| {shared_bytes(wide):,} of" in rows[0]
    assert "cp.async.cg" in wide.compile().asm["ptx"], "KV is not fetched 16 bytes at a time"


def test_the_command_compiles_experts_within_the_limits(capsys):
    model = ["--models", "Qwen3-30B-A3B", "--tensor-parallel-sizes", "1", "--block-types", "Q4_K"]
    main(["--targets", "sm_80", *model])
    rows = capsys.readouterr().out.splitlines()[2:]
    assert len(rows) == 6 and sum("mma.sync" in row for row in rows) == 2


def test_the_command_compiles_the_delta_rule_within_the_limits(capsys):
    main(["--targets", "sm_90", "--models", "Qwen3.5-9B", "--tensor-parallel-sizes", "1"])
    assert "delta_rule" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("target", "instruction"), [("sm_90", "wgmma"), ("sm_100", "tcgen05.mma"), ("gfx942", "v_mfma")]
)
def test_attention_uses_the_tensor_cores_of_other_targets(target, instruction):
    wide = variants(SHAPES["Llama-3.2-1B"], 1, torch.bfloat16, TARGETS[target])[0]
    used = offline.usage(wide.compile())
    assert used.tensor_cores == instruction and not faults(wide, used)


def test_the_command_fails_on_each_fault(monkeypatch):
    monkeypatch.setattr(offline.Variant, "compile", lambda self: None)
    monkeypatch.setattr(offline, "usage", lambda _: offline.Usage(255, 8, 101_377, ""))
    with pytest.raises(SystemExit, match=r"(?s)spills.*exceeds shared memory.*no tensor cores"):
        main(["--targets", "sm_89", "--tensor-parallel-sizes", "1", "--block-types", "F8"])
    with pytest.raises(SystemExit, match="sm_1 is not one of sm_80"):
        main(["--targets", "sm_1"])


@pytest.mark.parametrize(
    ("dtype", "head_dim", "group"),
    [
        (torch.float16, 80, 7),
        (torch.bfloat16, 128, 32),
        (torch.bfloat16, 256, 1),
        (torch.float32, 64, 3),
        (torch.float32, 100, 5),
        (torch.float32, 256, 4),
    ],
    ids=str,
)
def test_tiles_fit_the_smallest_shared_memory(dtype, head_dim, group):
    shape = LLAMA._replace(heads=3 * group, kv_heads=3, head_dim=head_dim)
    wide, narrow, *_ = variants(shape, 1, dtype, TARGETS["sm_89"])
    assert 0 < shared_bytes(wide) <= 101_376 and 0 < shared_bytes(narrow) <= 101_376


def test_indices_are_widened_before_they_are_multiplied():
    # What stays in int32, with the factors: it is bounded by one page, one row or the plan's size.
    bounded = {
        "attend": {3, 4, 5, 16, 32, 64, 128, 2048},
        "edit_logits": {1024},
        "merge": {3},
        "rope_store": {16, 128},
        "apply_gate": {2, 1024, 2048},
    }
    for variant in variants(LLAMA, 1, torch.bfloat16, TARGETS["sm_80"]):
        code = str(lower(variant, "ttir"))
        constants = dict(re.findall(r"(%\S+) = arith.constant (?:dense<)?(\d+)", code))
        factors = {"32": set(), "64": set()}
        for factor, bits in re.findall(r"arith.muli \S+, (\S+) : \S*i(32|64)", code):
            factors[bits].add(int(constants.get(factor, -1)))
        hashing = {0x7FEB352D, -1} if variant.name == "sample" else set()
        assert factors["32"] <= bounded.get(variant.name, hashing), variant.name
        assert factors["64"], variant.name
        if variant.name == "attend":
            assert {8 * 16 * 128, 32, 128, -1} <= factors["64"]


@pytest.mark.parametrize("head_dim", [64, 100])
def test_no_batch_compiles_anything_that_the_first_did_not(head_dim):
    config = KernelConfig(torch.device("cpu"), torch.bfloat16, 4, 1, head_dim, 16)
    recorder = offline.Recorder(TARGETS["sm_80"])
    backend = TritonBackend(config, (TARGETS["sm_80"], recorder))
    cache, parts = backend.new_cache(1), Parts.allocate(1, config)

    def step(sequences, new, pages):
        starts, tables = np.full(sequences, pages * 16 - new), np.arange(sequences) * pages
        counts, tokens = np.full(sequences, new), sequences * new
        plan = plan_attention(starts, counts, np.arange(sequences * pages), tables, backend.tiling)
        draws = np.zeros(tokens * DRAW_WORDS)
        indices, draws, *plan = upload([np.zeros(tokens), draws, *plan], config.device)
        qkv, x = (torch.empty(tokens, n * head_dim, dtype=config.dtype) for n in (6, 4))
        backend.rope_store(qkv, indices, indices, torch.empty(1, head_dim), cache)
        queries = x if sequences == 3 else qkv[:, : 4 * head_dim]
        backend.attention(queries, cache, AttentionPlan(*plan), parts, x)
        backend.add_rms_norm(x, x, x[0], 1e-5, x)
        backend._apply_gate(qkv, torch.empty(tokens, 3 * head_dim, dtype=config.dtype))
        backend.sample(torch.empty(tokens, 304)[:, :301], draws.view(tokens, -1), indices)

    step(1, 1, 1)
    first = list(recorder.variants)
    assert len(first) == 7
    for sequences in 1, 3, 16:
        for new, pages in (1, 2), (1, 16), (1, 129), (16, 1), (45, 17):
            step(sequences, new, pages)
    assert recorder.variants == first
    # The recorder does tell variants apart: this pointer is not on 16 bytes.
    x = torch.empty(4 * head_dim + 1, dtype=config.dtype)[None, 1:]
    backend.add_rms_norm(x, x, x[0], 1e-5, x)
    assert len(recorder.variants) == 8
