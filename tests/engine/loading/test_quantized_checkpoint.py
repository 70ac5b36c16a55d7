"""One matrix in each quantized safetensors format, against other readers of the format."""

import re
from dataclasses import replace

import pytest
import torch
from safetensors.torch import save_file
from transformers.integrations.finegrained_fp8 import Fp8Dequantize

from klpm.engine import StartupError
from klpm.engine.loading.safetensors.checkpoint import SafetensorsCheckpoint
from klpm.engine.loading.safetensors.quantization_config import read_quantization
from klpm.engine.loading.safetensors.quantized_checkpoint import QuantizedCheckpoint
from support.quantized import Format, random_module, read_module

NAME, SHAPE = "proj.weight", (40, 384)
ROUNDED = ("Q8_0", 32)
AWQ = Format("awq", 4, 128, symmetric=False)
GPTQ = Format("gptq", 4, 128, symmetric=False)
W4A16 = Format("pack-quantized", 4, 128)
W8A8 = Format("int-quantized")
FP8 = Format("fp8", per_tensor=True)
BLOCK_TYPES = {
    AWQ: ("U4", 128),
    replace(AWQ, group=96): ("U4", 32),
    replace(AWQ, group=16): ROUNDED,
    GPTQ: ("U4", 128),
    replace(GPTQ, method="gptq_v2", group=64): ("U4", 64),
    replace(GPTQ, group=-1): ("U4", 128),
    replace(GPTQ, group=256): ("U4", 128),  # The last group is short.
    replace(GPTQ, act_order=True): ROUNDED,
    replace(GPTQ, bits=8): ROUNDED,
    Format("gptq", 8, 32): ("I8", 32),
    Format("gptq_v2", 8): ("I8", 128),
    W4A16: ("U4", 128),
    replace(W4A16, symmetric=False): ("U4", 128),
    replace(W4A16, group=-1, symmetric=False): ("U4", 128),
    replace(W4A16, act_order=True): ROUNDED,
    replace(W4A16, bits=8): ("I8", 128),
    replace(W4A16, bits=8, symmetric=False): ROUNDED,
    W8A8: ("I8", 128),
    replace(W8A8, per_tensor=True): ("I8", 128),
    replace(W8A8, symmetric=False): ROUNDED,
    replace(W8A8, symmetric=False, per_tensor=True): ROUNDED,
    Format("float-quantized"): ("F8", 128),
    Format("float-quantized", per_tensor=True): ("F8", 128),
    Format("float-quantized", group=128, group_rows=16): ("F8", 128),
    FP8: ("F8", 128),
    Format("fp8"): ("F8", 128),
    Format("fp8", group=128, group_rows=8): ("F8", 128),
    Format("fp8", group=256, group_rows=32): ("F8", 128),
}


def open_module(folder, format, tensors):
    named = {f"proj.{part}": tensor for part, tensor in tensors.items() if tensor is not None}
    save_file(named, folder / "model.safetensors")
    quantization = read_quantization({"quantization_config": format.config()})
    return QuantizedCheckpoint(SafetensorsCheckpoint(folder), quantization)


@pytest.mark.parametrize("format", BLOCK_TYPES, ids=str)
def test_values_match_the_scalar_reader(tmp_path, format):
    tensors = random_module(format, *SHAPE)
    checkpoint = open_module(tmp_path, format, tensors)
    expected = read_module(format, tensors, *SHAPE)
    assert torch.equal(checkpoint.read(NAME, SHAPE), expected)
    for rows in (slice(3, 21), slice(39, 99), slice(5, 5)):
        part = checkpoint.read(NAME, SHAPE, rows, slice(50, 301))
        assert part.is_contiguous() and torch.equal(part, expected[rows, 50:301])

    blocks = checkpoint.read_blocks(NAME, SHAPE)
    assert (blocks.type.name, blocks.type.length) == BLOCK_TYPES[format]
    step = expected.abs().max() / 127 if BLOCK_TYPES[format] == ROUNDED else 0
    assert (torch.from_numpy(blocks.expand()) - expected).abs().max() <= 0.51 * step


@pytest.mark.parametrize("format", [replace(W4A16, group=-1, symmetric=False), W8A8], ids=str)
def test_a_shape_that_fills_neither_words_nor_blocks(tmp_path, format):
    tensors = random_module(format, 13, 75)
    checkpoint = open_module(tmp_path, format, tensors)
    assert torch.equal(checkpoint.read(NAME, (13, 75)), read_module(format, tensors, 13, 75))
    assert checkpoint.read_blocks(NAME, (13, 75)).expand().shape == (13, 75)


@pytest.mark.parametrize(
    "format",  # The package no longer reads act-order by group.
    [each for each in BLOCK_TYPES if each.method.endswith("-quantized") and not each.act_order],
    ids=str,
)
def test_values_match_the_compressed_tensors_package(tmp_path, format):
    package = pytest.importorskip("compressed_tensors")
    tensors = random_module(format, *SHAPE)
    tensors["weight_scale"] = tensors["weight_scale"].float()  # It computes in the scales' type.
    settings = format.config()["config_groups"]["group_0"]
    scheme = package.quantization.QuantizationScheme(**settings)
    compressor = package.compressors.BaseCompressor.get_value_from_registry(format.method)
    expected = compressor.decompress(tensors, scheme)["weight"]
    assert torch.equal(open_module(tmp_path, format, tensors).read(NAME, SHAPE), expected)


@pytest.mark.parametrize("format", [FP8, Format("fp8"), Format("fp8", 8, 128, 8)], ids=str)
def test_fp8_matches_transformers(tmp_path, format):
    tensors = random_module(format, *SHAPE)
    scales = tensors["weight_scale_inv" if format.block else "weight_scale"]
    stored = {"weight": [tensors["weight"]], "weight_scale_inv": [scales]}
    (expected,) = Fp8Dequantize(None).convert(stored, full_layer_name=NAME).values()
    assert torch.equal(open_module(tmp_path, format, tensors).read(NAME, SHAPE), expected)


def test_floats_stay_floats_and_count_as_16_bits(tmp_path):
    weight = torch.randn(SHAPE).half()
    checkpoint = open_module(tmp_path, AWQ, random_module(AWQ, *SHAPE) | {"head.weight": weight})
    assert checkpoint.read_blocks("proj.head.weight", SHAPE) is None
    assert torch.equal(checkpoint.read("proj.head.weight", SHAPE), weight)
    assert checkpoint.quantized_bits == (4.5 + 16) / 2


def ending_in(value):
    def damage(tensor):
        tensor.view(-1)[-1] = value
        return tensor

    return damage


@pytest.mark.parametrize(
    ("format", "part", "damage", "reason"),
    [
        (AWQ, "qweight", lambda _: None, "is missing"),
        (AWQ, "qzeros", lambda _: None, "is missing"),
        (AWQ, "qweight", lambda tensor: tensor[:-1], "has shape"),
        (AWQ, "scales", ending_in(torch.inf), "not finite"),
        (GPTQ, "qweight", torch.Tensor.float, "type F32"),
        (GPTQ, "scales", lambda tensor: tensor[:1], "has shape"),
        (GPTQ, "g_idx", ending_in(3), "outside 0 to 2"),
        (GPTQ, "g_idx", ending_in(-1), "outside 0 to 2"),
        (replace(GPTQ, act_order=True), "g_idx", lambda _: None, "is missing"),
        (replace(W4A16, act_order=True), "weight_g_idx", lambda _: None, "is missing"),
        (replace(W4A16, symmetric=False), "weight_zero_point", lambda _: None, "is missing"),
        (W4A16, "weight_shape", ending_in(383), "383"),
        (W4A16, "weight_scale", ending_in(torch.nan), "not finite"),
        (W8A8, "weight", torch.Tensor.half, "type F16"),
        (W8A8, "weight_scale", lambda tensor: tensor[:7], "has shape"),
        (FP8, "weight_scale", lambda _: None, "is missing"),
        (FP8, "weight", ending_in(torch.nan), "not finite"),
        (FP8, "weight", lambda tensor: tensor.to(torch.float8_e5m2), "type F8_E5M2"),
    ],
)
def test_a_bad_tensor_is_refused_with_its_name(tmp_path, format, part, damage, reason):
    tensors = random_module(format, *SHAPE)
    checkpoint = open_module(tmp_path, format, tensors | {part: damage(tensors[part])})
    for read in (checkpoint.read, checkpoint.read_blocks):
        with pytest.raises(StartupError, match=rf"tensor proj\.{part} .*{reason}"):
            read(NAME, SHAPE)


def with_groups(*changes):
    groups = {f"g{i}": {"weights": W4A16.weight_scheme() | c} for i, c in enumerate(changes)}
    return W4A16.config() | {"config_groups": groups}


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ("awq", "Expected `object`"),
        ({"quant_method": "bitsandbytes"}, "bitsandbytes"),
        ({"quant_method": ["awq"]}, "quant_method"),
        (AWQ.config() | {"version": "gemv"}, "gemv"),
        (AWQ.config() | {"backend": "llm-awq"}, "llm-awq"),
        (AWQ.config() | {"zero_point": False}, "zero_point"),
        (AWQ.config() | {"group_size": 0}, "group_size"),
        (GPTQ.config() | {"bits": 3}, "bits 3"),
        (GPTQ.config() | {"checkpoint_format": "marlin"}, "marlin"),
        (GPTQ.config() | {"is_marlin_format": True}, "marlin"),
        (GPTQ.config() | {"pack_dtype": "int16"}, "int16"),
        (GPTQ.config() | {"dynamic": {"+:.*mlp": {"bits": 8}}}, "dynamic"),
        (FP8.config() | {"weight_block_size": [128]}, "weight_block_size"),
        (W4A16.config() | {"format": "nvfp4-pack-quantized"}, "nvfp4"),
        (W4A16.config() | {"sparsity_config": {"format": "sparse-24-bitmask"}}, "sparse-24"),
        (W4A16.config() | {"transform_config": {"config_groups": {}}}, "transform_config"),
        (with_groups({"num_bits": 2}), "num_bits 2"),
        (with_groups({"type": "float"}), "float"),
        (with_groups({"strategy": "tensor_group"}), "tensor_group"),
        (with_groups({}, {"num_bits": 8}), "one scheme"),
    ],
)
def test_other_schemes_are_refused_by_name(config, words):
    with pytest.raises(ValueError, match=f"quantization_config: .*{re.escape(words)}"):
        read_quantization({"quantization_config": config})


def test_settings_that_leave_the_weights_alone_are_accepted():
    harmless = {
        "sparsity_config": {"format": "dense"},
        "transform_config": {},
        "kv_cache_scheme": {"num_bits": 8, "type": "float"},
    }
    expected = read_quantization({"quantization_config": W4A16.config()})
    assert read_quantization({"quantization_config": with_groups({}, {}) | harmless}) == expected
    assert read_quantization({"compression_config": W4A16.config()}) == expected
    assert read_quantization({"quantization_config": GPTQ.config() | {"dynamic": {"-:.*": {}}}})
