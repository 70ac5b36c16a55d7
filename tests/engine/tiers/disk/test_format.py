"""The files in samples/ were written by the first release of the format. Never replace them."""

import json
import shutil
import struct
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open

from klpm.kernels.cpu.library import ISA_VARIABLE
from support.backends import NATIVE
from support.models import save_tiny_tokenizer
from support.oracle import assert_matches, load_oracle
from support.stored import PROMPT, ask_once, page_files, start

SAMPLES = Path(__file__).with_name("samples")
SAMPLE_PROMPT = [10 + 37 * index % 290 for index in range(33)]
CONFIG = {
    "architectures": ["LlamaForCausalLM"],
    "model_type": "llama",
    "vocab_size": 320,
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 64,
    "rms_norm_eps": 1e-5,
    "rope_theta": 10000.0,
    "tie_word_embeddings": False,
}
GEMMA = CONFIG | {
    "architectures": ["Gemma3ForCausalLM"],
    "model_type": "gemma3_text",
    "num_hidden_layers": 3,
    "head_dim": 8,
    "sliding_window": 12,
    "sliding_window_pattern": 2,
}


def save_formula_model(folder, config):
    """No library writes the weights, so their file has the same bytes everywhere and for good."""
    shapes = {"model.embed_tokens": (320, 32), "lm_head": (320, 32), "model.norm": (32,)}
    for layer in range(config["num_hidden_layers"]):
        prefix = f"model.layers.{layer}"
        for name in ("input_layernorm", "post_attention_layernorm"):
            shapes[f"{prefix}.{name}"] = (32,)
        for name, rows in {"q": 32, "k": 16, "v": 16, "o": 32}.items():
            shapes[f"{prefix}.self_attn.{name}_proj"] = (rows, 32)
        for name in ("gate", "up", "down"):
            shapes[f"{prefix}.mlp.{name}_proj"] = (32, 32)
        if config is GEMMA:
            shapes |= {f"{prefix}.{side}_feedforward_layernorm": (32,) for side in ("pre", "post")}
            shapes |= {f"{prefix}.self_attn.{name}_norm": (8,) for name in "qk"}
    header, data = {"__metadata__": {"format": "pt"}}, b""
    for name, shape in shapes.items():
        index = len(data) + np.arange(np.prod(shape), dtype=np.int64)
        values = (index * index * 7919 % 65521 % 255 - 127) / 256 + (len(shape) == 1)
        start, data = len(data), data + values.astype("<f4").tobytes()
        offsets = [start, len(data)]
        header[f"{name}.weight"] = {"dtype": "F32", "shape": shape, "data_offsets": offsets}
    text = json.dumps(header).encode().ljust(8192 if config is GEMMA else 4096)
    folder.mkdir()
    (folder / "model.safetensors").write_bytes(struct.pack("<Q", len(text)) + text + data)
    (folder / "config.json").write_text(json.dumps(config))
    save_tiny_tokenizer(folder)
    return folder


@pytest.mark.parametrize(("layout", "backend"), [("plain", "reference"), ("avx2", "cpu")])
@pytest.mark.parametrize(
    ("config", "options"),
    [(CONFIG, {}), (GEMMA, {}), (GEMMA, {"state_cache_gib": 6e-5, "max_num_batched_tokens": 16})],
)
def test_a_stored_sample_gives_hits(tmp_path, cache, monkeypatch, layout, backend, config, options):
    if backend == "cpu":
        if layout not in NATIVE:
            pytest.skip(f"this machine cannot run {layout}")
        monkeypatch.setenv(ISA_VARIABLE, layout)
    model = save_formula_model(tmp_path / "model", config)
    shutil.copytree(SAMPLES / layout, cache)
    with start(model, cache, backend=backend, **options) as llm:
        assert bool(llm._engine.info.window_tokens) == bool(options)
        (output,) = assert_matches(llm, load_oracle(model), [SAMPLE_PROMPT], 4)
    assert output.num_cached_tokens == 32


def test_the_safetensors_library_opens_a_file(tiny_model, cache):
    ask_once(tiny_model, cache)
    (path,) = page_files(cache)
    with safe_open(path, "numpy") as file:
        assert (file.metadata()["format"], file.metadata()["version"]) == ("klpm-kv", "1")
        labels, checksums, pages = map(file.get_tensor, ["labels", "checksums", "pages"])
    assert checksums.shape == (5, 16)  # The last page is not full.
    assert pages.shape == (5, 4096)
    tokens = np.array(PROMPT[:64], "<i4").reshape(4, 16)
    for row, label in enumerate(labels[:4]):
        before = sha256(b"\0" + tokens[:row].tobytes()).digest()[:16]
        assert label.tobytes() == before + tokens[row].tobytes()
