"""klpm's kernels, compiled for a GPU and executed on the stand-in."""

import re
from dataclasses import replace

import pytest
import torch

from klpm.kernels.checks import Check, check_block_types, check_kernels, tolerance_of
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.launch import KERNELS
from klpm.kernels.interface import KernelConfig
from klpm.kernels.quant.blocks import GGUF_TYPES, BlockType
from klpm.kernels.reference import ReferenceBackend
from klpm.kernels.seeded_inputs import AttentionProblem, noise
from standin import KernelError, stand_in_gpu
from standin.forms import cases, full_form_only, needs_no_gpu

pytestmark = needs_no_gpu

SMALL = KernelConfig(
    torch.device("cpu"), torch.bfloat16, num_heads=8, num_kv_heads=2, head_dim=64, block_size=16
)
CONFIGS = {
    "small": SMALL,
    "int8 cache": replace(SMALL, integer_cache=torch.int8),
    "head size 128": replace(SMALL, head_dim=128),
    "odd sizes": replace(SMALL, num_heads=7, num_kv_heads=1, head_dim=96),
    "head size 512": replace(SMALL, num_kv_heads=1, head_dim=512, activation="gelu"),
    "clamped": replace(SMALL, activation="clamped_silu"),
    "float16": replace(SMALL, dtype=torch.float16),
}
FLOAT8_KERNELS = {"round_to_float8", "float8_matmul"}
INT8_CACHE_KERNELS = {"store_rounded", "spread_queries"}


def failures(checks):
    return [str(check) for check in checks if not check.passed]


@pytest.mark.parametrize(
    ("arch", "name"),
    cases(
        [(90, "small")],
        full=[
            (75, "float16"),
            (80, "small"),
            (89, "small"),
            (80, "int8 cache"),
            (90, "int8 cache"),
            (80, "head size 512"),
            (90, "head size 512"),
            (90, "clamped"),
        ],
    ),
)
def test_every_kernel_matches_the_reference(arch, name):
    config = CONFIGS[name]
    with stand_in_gpu(arch, processors=4) as gpu:
        assert failures(check_kernels(TritonBackend(config))) == []
    unused = set() if config.integer_cache else INT8_CACHE_KERNELS
    if arch < 89:
        unused = unused | FLOAT8_KERNELS
    assert set(gpu.executed) == set(KERNELS) - unused


@full_form_only
@pytest.mark.parametrize("arch", [80, 90])
def test_every_type_of_block_matches_its_expansion(arch):
    types = [
        *map(BlockType.of_gguf, GGUF_TYPES),
        BlockType.own("U4", 32),
        BlockType.own("I8", 256),
    ]
    with stand_in_gpu(arch):
        assert failures(check_block_types(TritonBackend(SMALL), types)) == []


@pytest.mark.parametrize(
    ("arch", "name"),
    cases(
        [(80, "small")],
        full=[(90, "small"), *((arch, name) for arch in (80, 90) for name in list(CONFIGS)[1:])],
    ),
)
def test_attention_matches_with_long_pipelines_and_several_items_per_program(arch, name):
    config = CONFIGS[name]
    problems = [
        (1, {"sequences": 1, "shared": 0, "cached": 300, "new": 40}),
        (1, {"sequences": 8, "shared": 320, "cached": 70, "new": 1}),
        (4, {"sequences": 3, "shared": 0, "cached": 300, "new": 9}),
        (4, {"sequences": 1, "shared": 0, "cached": 900, "new": 1}),
    ]
    with stand_in_gpu(arch):
        backend = TritonBackend(config)
        for parallel_items, sizes in problems:
            backend.tiling = replace(backend.tiling, parallel_items=parallel_items)
            problem = AttentionProblem(backend, **sizes)
            backend.tiling = replace(backend.tiling, parallel_items=0)  # A grid with none to spare.
            expected = AttentionProblem(ReferenceBackend(config), **sizes).run()
            check = Check.of(str(sizes), problem.run(), expected, tolerance_of(config.dtype))
            assert check.passed, check


def without_barriers(ptx):
    return re.sub(r"bar\.sync\s+0;", "", ptx)


@pytest.mark.parametrize("arch", [80, 90])
def test_attention_without_its_barriers_is_a_race(arch):
    with stand_in_gpu(arch, processors=4) as gpu:
        problem = AttentionProblem(TritonBackend(SMALL), sequences=1, shared=0, cached=90, new=40)
        gpu.edit_ptx = without_barriers
        with pytest.raises(KernelError, match=r"attend at \w+\.py:\d+.* shared-memory race"):
            problem.run()


@pytest.mark.parametrize("arch", [80, 90])
def test_attention_that_does_not_wait_for_its_copies_gives_nan(arch):
    with stand_in_gpu(arch, processors=4) as gpu:
        problem = AttentionProblem(TritonBackend(SMALL), sequences=1, shared=0, cached=90, new=1)
        assert problem.run().isfinite().all()
        gpu.edit_ptx = lambda ptx: re.sub(r"cp\.async\.wait_group\s+\d+;", "", ptx)
        assert problem.run().isnan().any()


def test_a_norm_without_its_masks_is_out_of_bounds():
    with stand_in_gpu(90) as gpu:
        backend = TritonBackend(SMALL)
        residual, out, weight = noise(backend, 0, 2, 96), noise(backend, 1, 2, 96), torch.ones(96)
        backend.add_rms_norm(None, residual, weight.bfloat16(), 1e-5, out)
        gpu.edit_ptx = lambda ptx: re.sub(r"@%p\d+ (ld\.global)", r"\1", ptx)
        with pytest.raises(KernelError, match=r"add_rms_norm at rowwise\.py:\d+.* out of bounds"):
            backend.add_rms_norm(None, residual, weight.bfloat16(), 1e-5, out)
