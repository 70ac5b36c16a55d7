"""Quantized weights and the int8 cache on the Triton backend. Interpreted unless there is a GPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

pytest.importorskip("triton")

from klpm.kernels.checks import check_block_types
from klpm.kernels.cpu.repack import EXACT_TYPES as CPU_TYPES
from klpm.kernels.cpu.repack import BadTensorError
from klpm.kernels.gpu import launch, offline, planes, products
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import KernelConfig
from klpm.kernels.quant.blocks import FORMATS, GGUF_TYPES, Blocks, BlockType, float_8_bit
from klpm.kernels.reference import ReferenceBackend
from klpm.kernels.seeded_inputs import AttentionProblem, random_blocks
from support.backends import assert_close, ints, make_backend, noise

CONFIG = KernelConfig(torch.device("cpu"), torch.float16, 4, 1, 16, 16)
F8 = BlockType.own("F8", 128)
OWN_TYPES = [BlockType.own("U4", 32), BlockType.own("I8", 256), F8]
TYPES = [*map(BlockType.of_gguf, GGUF_TYPES), *OWN_TYPES]
FEW, MANY = 3, products.MAX_FUSED_ROWS + 1


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def values_of(backend, *parts):
    return torch.from_numpy(np.vstack([part.expand() for part in parts])).to(backend.config.device)


def test_every_type_that_the_cpu_keeps_is_tested():
    assert set(CPU_TYPES) < set(FORMATS) == {type.name for type in TYPES}


@pytest.mark.parametrize("type", TYPES, ids=lambda type: type.name)
def test_a_shard_keeps_its_values_and_about_its_size(type, monkeypatch):
    monkeypatch.setattr(planes, "_BYTES_AT_ONCE", 2000)
    backend, whole = make_backend("triton"), random_blocks(type, 20, 768)
    stored = sum(plane.nbytes for plane in backend.repack(whole).tensors.values())
    assert stored <= whole.data.nbytes * (1.33 if type.name == "Q3_K" else 1.03)

    shard = whole.select(slice(3, 17), slice(300, 530))
    matrix, weights = backend.join([backend.repack(shard)], 14), values_of(backend, shard)
    out = noise(backend, 4, 230)
    backend.embed(matrix, ints(backend, [113, 99, 100, 114]), 100, out)
    assert torch.equal(out[[0, 2]], weights[[13, 0]]) and not out[[1, 3]].any()
    if not (type == F8 and backend.products.has_float8):
        x, out = noise(backend, FEW, 230), noise(backend, FEW, 14)
        backend.linear(x, matrix, out)
        assert_close(backend, out, x @ weights.T)


@pytest.mark.parametrize("rows", [FEW, MANY])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=str)
def test_mixed_parts_with_a_bias_and_padding(dtype, rows, monkeypatch):
    monkeypatch.setattr(products, "_EXPANDED_VALUES", 20 * 64)
    backend = make_backend("triton", dtype)
    parts = [random_blocks(name, 19, 64, seed) for seed, name in enumerate(["Q4_0"] * 2 + ["Q8_0"])]
    bias, x = noise(backend, 60), noise(backend, rows, 64)
    matrix = backend.join(list(map(backend.repack, parts)), 60, bias)
    assert len(matrix.segments) == 2
    out = x.new_full((rows, 64), 9)
    backend.linear(x, matrix, out[:, :60])
    assert_close(backend, out[:, :57], x.float() @ values_of(backend, *parts).T + bias[:57])
    assert (out[:, 57:] == 9).all()


@pytest.mark.parametrize("rows", [FEW, MANY])
@pytest.mark.parametrize("up_type", ["Q4_1", "Q5_0"])
def test_gating(up_type, rows):
    backend = make_backend("triton")
    gate, up = random_blocks("Q4_1", 20, 32, seed=1), random_blocks(up_type, 20, 32, seed=2)
    x, out = noise(backend, rows, 32), noise(backend, rows, 20)
    backend.linear(x, backend.join([backend.repack(gate), backend.repack(up)], 40, gated=True), out)
    gates, ups = (x @ values_of(backend, gate, up).T).chunk(2, 1)
    assert_close(backend, out, F.silu(gates) * ups)


def test_a_rank_may_hold_none_of_the_vocabulary():
    backend = make_backend("triton")
    matrix = backend.join([backend.repack(random_blocks("Q4_K", 4, 256).select(slice(4, 4)))], 8)
    out = noise(backend, 2, 256)
    backend.embed(matrix, ints(backend, [0, 5]), 4, out)
    assert not out.any()


def test_bad_tensors_are_refused_by_name():
    backend, blocks = make_backend("triton"), random_blocks("Q8_0", 2, 32)
    blocks.data[1, :2] = 0xFF
    with pytest.raises(BadTensorError, match="random Q8_0 has a scale that is not finite"):
        backend.repack(blocks)
    type = BlockType.of_gguf("Q8_K")
    with pytest.raises(BadTensorError, match="rare has the unsupported type Q8_K"):
        backend.repack(Blocks.whole("rare", type, np.zeros((1, type.size), np.uint8)))


def test_float8_blocks_have_the_values_that_torch_gives_them():
    expected = torch.arange(256, dtype=torch.uint8).view(torch.float8_e4m3fn).float()
    actual = float_8_bit("all", np.arange(256, dtype=np.uint8)[None], np.ones((1, 1))).expand()[0]
    assert torch.equal(torch.from_numpy(actual)[expected.isfinite()], expected[expected.isfinite()])


@pytest.mark.parametrize("target", ["sm_80", "sm_89"])
def test_float8_is_multiplied_as_such_from_sm_89_on(target):
    names = set()

    def record(name, grid, **arguments):
        names.add(name)
        launch.interpreted(name, grid, **arguments)

    backend = TritonBackend(CONFIG, (TARGETS[target], record))
    assert [str(check) for check in check_block_types(backend, [F8]) if not check.passed] == []
    assert ("float8_matmul" in names) == (target == "sm_89") == ("quantized_matmul" not in names)

    shard = random_blocks(F8, 9, 384).select(slice(None), slice(100, 300))
    x, out = noise(backend, FEW, 200), noise(backend, FEW, 9)
    backend.linear(x, backend.join([backend.repack(shard)], 9), out)
    expected = x.float() @ values_of(backend, shard).T
    assert (out - expected).norm() < 0.15 * expected.norm()


@pytest.mark.parametrize("type", [BlockType.of_gguf("Q4_K"), F8], ids=lambda type: type.name)
def test_no_number_of_rows_compiles_anything_that_one_row_did_not(type):
    recorder = offline.Recorder(TARGETS["sm_89"])
    backend = TritonBackend(replace(CONFIG, dtype=torch.float32), (TARGETS["sm_89"], recorder))
    matrix = backend.join([backend.repack(random_blocks(type, 7, 256))], 7)
    x, out = torch.zeros(300, 256), torch.zeros(301, 7)
    backend.linear(x[:1], matrix, out[:1])
    first = list(recorder.variants)
    for rows in (2, 16, MANY, 256):
        backend.linear(x[:rows], matrix, out[1 : rows + 1])
    assert recorder.variants == first


@pytest.mark.parametrize(
    ("dtype", "head_dim"), [(torch.float32, 64), (torch.float16, 96), (torch.float32, 24)], ids=str
)
def test_the_int8_cache_is_the_references(dtype, head_dim):
    backend = make_backend("triton", dtype, 6, 3, head_dim, integer_cache=torch.int8)
    ours, theirs = (
        AttentionProblem(each, sequences=1, shared=0, cached=38, new=10)
        for each in (backend, ReferenceBackend(backend.config))
    )
    for name, actual in vars(ours._cache).items():
        tolerances = {"rtol": 2e-3, "atol": 0} if "scales" in name else {"rtol": 0, "atol": 1}
        torch.testing.assert_close(actual, vars(theirs._cache)[name], equal_nan=True, **tolerances)
    torch.testing.assert_close(ours.run(), theirs.run(), rtol=0, atol=0.02)
