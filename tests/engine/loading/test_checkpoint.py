import json
import shutil

import gguf
import psutil
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import LlamaForCausalLM

from klpm.engine.errors import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.loading.formats import open_checkpoint
from support.models import save_as_gguf

K_PROJ = "model.layers.1.self_attn.k_proj.weight"
# Cuts inside a head and inside a quantized block, past the end, and empty.
SLICES = [
    (slice(None), slice(None)),
    (slice(3, 13), slice(None)),
    (slice(None), slice(5, 40)),
    (slice(8, 9999), slice(32, 64)),
    (slice(9999, 9999), slice(0, 8)),
]


@pytest.fixture(scope="module")
def weights(tiny_model):
    return load_file(tiny_model / "model.safetensors")


@pytest.fixture
def sharded(tiny_model, weights, tmp_path):
    shutil.copy(tiny_model / "config.json", tmp_path)
    files = {name: f"part-{int('layers.1' in name)}.safetensors" for name in weights}
    for file in set(files.values()):
        save_file({k: v for k, v in weights.items() if files[k] == file}, tmp_path / file)
    (tmp_path / "model.safetensors.index.json").write_text(json.dumps({"weight_map": files}))
    return tmp_path


def opened(path):
    return open_checkpoint(path, load_config(path))


def assert_reads(checkpoint, weights):
    for name, whole in weights.items():
        for rows, columns in SLICES:
            part = checkpoint.read(name, tuple(whole.shape), rows, columns)
            expected = whole[(rows, columns)[: whole.ndim]]
            assert part.is_contiguous() and part.dtype == whole.dtype, name
            assert torch.equal(part, expected), (name, rows, columns)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_safetensors_slices_keep_their_dtype(tiny_model, weights, tmp_path, dtype):
    stored = {name: weight.to(dtype) for name, weight in weights.items()}
    save_file(stored, tmp_path / "model.safetensors")
    assert_reads(open_checkpoint(tmp_path, load_config(tiny_model)), stored)


def test_only_the_indexed_shards_are_read(sharded, weights):
    zeros = {name: torch.zeros_like(weight) for name, weight in weights.items()}
    save_file(zeros, sharded / "consolidated.safetensors")
    assert_reads(opened(sharded), weights)


def test_a_missing_or_truncated_shard_fails_at_open(sharded):
    shard = sharded / "part-1.safetensors"
    data = shard.read_bytes()
    for length in (0, 20, len(data) - 1):
        shard.write_bytes(data[:length])
        with pytest.raises(StartupError, match=r"part-1\.safetensors: truncated"):
            opened(sharded)
    shard.unlink()
    with pytest.raises(StartupError, match=r"part-1\.safetensors is missing"):
        opened(sharded)


def test_a_tensor_missing_from_its_shard_fails_at_open(sharded):
    shard = sharded / "part-1.safetensors"
    save_file({k: v.clone() for k, v in load_file(shard).items() if k != K_PROJ}, shard)
    with pytest.raises(StartupError, match=rf"part-1\.safetensors: tensor {K_PROJ} is missing"):
        opened(sharded)


@pytest.mark.parametrize("file", ["../other.safetensors", "model.bin", 3])
def test_an_index_may_name_only_safetensors_beside_it(sharded, file):
    (sharded / "model.safetensors.index.json").write_text(json.dumps({"weight_map": {"a": file}}))
    with pytest.raises(StartupError, match=r"index\.json: .* is not a safetensors file"):
        opened(sharded)


def test_pickled_weights_are_not_read(tiny_model, weights, tmp_path):
    torch.save(weights, tmp_path / "pytorch_model.bin")
    with pytest.raises(StartupError, match=r"model\.safetensors is missing"):
        open_checkpoint(tmp_path, load_config(tiny_model))


def test_a_missing_misshapen_or_quantized_tensor_is_named(tiny_model, weights, tmp_path):
    stored = {K_PROJ: weights[K_PROJ], "q.weight": torch.ones(2, 2, dtype=torch.int8)}
    save_file(stored, tmp_path / "model.safetensors")
    folder = open_checkpoint(tmp_path, load_config(tiny_model))
    file = opened(
        save_as_gguf(tiny_model, tmp_path / "model.gguf", tensors={"output.weight": None})
    )
    for checkpoint in (folder, file):
        with pytest.raises(StartupError, match=r"model\.\w+: .*lm_head\.weight.* is missing"):
            checkpoint.read("lm_head.weight", (320, 64))
        with pytest.raises(StartupError, match=rf"model\.\w+: .*{K_PROJ}.*\(16, 64\).*\(64, 64\)"):
            checkpoint.read(K_PROJ, (64, 64))
    with pytest.raises(StartupError, match=r"q\.weight has the unsupported type I8"):
        folder.read("q.weight", (2, 2))


@pytest.mark.parametrize("kind", ["F32", "F16", "BF16", "Q8_0", "Q4_0"])
def test_gguf_slices_come_in_the_row_order_of_transformers(tiny_model, weights, tmp_path, kind):
    def rounded(weight):
        quantization = gguf.GGMLQuantizationType[kind]
        values = gguf.dequantize(gguf.quantize(weight.numpy(), quantization), quantization)
        dtype = {"F16": torch.float16, "BF16": torch.bfloat16}.get(kind, torch.float32)
        return torch.tensor(values).to(dtype)

    file = save_as_gguf(tiny_model, tmp_path / "model.gguf", quantization=kind)
    assert_reads(opened(file), {k: rounded(v) if v.ndim == 2 else v for k, v in weights.items()})


def test_the_demo_model_matches_transformers(demo_gguf):
    # Two layers hold every kind of tensor, and take much less time than thirty.
    oracle = LlamaForCausalLM.from_pretrained(
        demo_gguf.parent, gguf_file=demo_gguf.name, dtype=torch.float32, num_hidden_layers=2
    )
    config = load_config(demo_gguf)
    assert config.tie_word_embeddings and config.eos_token_ids == (oracle.config.eos_token_id,)
    frequencies = torch.tensor(config.layers[0].mixer.rotation.inverse_frequencies)
    torch.testing.assert_close(frequencies, oracle.model.rotary_emb.inv_freq, rtol=2e-7, atol=0)
    checkpoint = open_checkpoint(demo_gguf, config)
    for name, weight in oracle.named_parameters():
        assert torch.equal(checkpoint.read(name, tuple(weight.shape)), weight), name


def test_safetensors_pages_do_not_stay_in_memory(tiny_model, tmp_path):
    shape, process = (2048, 2048), psutil.Process()
    save_file({str(i): torch.ones(shape) for i in range(4)}, tmp_path / "model.safetensors")
    checkpoint = open_checkpoint(tmp_path, load_config(tiny_model))
    parts = [checkpoint.read(str(i), shape, slice(1024)) for i in range(4)]
    assert all(part.sum() == 1024 * 2048 for part in parts)
    assert not [m for m in process.memory_maps() if m.path.startswith(str(tmp_path))]


def test_dummy_weights_depend_on_the_seed_and_not_on_the_slice(tiny_model, weights, tmp_path):
    def read_all(seed):
        checkpoint = open_checkpoint(tmp_path, config, dummy=True, seed=seed)
        return {name: checkpoint.read(name, tuple(w.shape)) for name, w in weights.items()}

    config = load_config(tiny_model)
    first, second = read_all(1), read_all(2)
    assert_reads(open_checkpoint(tmp_path, config, dummy=True, seed=1), first)
    assert not torch.equal(first[K_PROJ], second[K_PROJ])
    assert not torch.equal(first[K_PROJ], first[K_PROJ.replace("k_proj", "v_proj")])
    assert (first["model.norm.weight"] - 1).abs().max() < 0.2
    assert first[K_PROJ].float().std() == pytest.approx(0.02, rel=0.2)


def test_dummy_rows_differ_over_a_large_vocabulary(tiny_model):
    config = load_config(tiny_model)
    head = open_checkpoint(tiny_model, config, dummy=True).read("lm_head.weight", (128256, 16))
    assert len({row.tobytes() for row in head.float().numpy()}) == 128256
