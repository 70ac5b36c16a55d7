"""Damaged and foreign files are misses."""

import os
import shutil

import pytest
from safetensors.torch import load_file, save_file

from klpm.engine import StartupError
from klpm.engine.startup import build
from support.families import FAMILY_SHAPES
from support.kills import survive_kills
from support.models import edit_json, save_tiny_llama
from support.stored import PROMPT, STORED, ask, ask_once, flip, page_files, start

OTHER_PROMPT = PROMPT[::-1]
HEADER_BYTES, LABEL_BYTES = 1024, 80


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_kills_during_writes(tiny_model, cache, complaints):
    counts = survive_kills(tiny_model, cache, range(6))
    assert counts["partial files"] == 4
    assert counts["restarts with a hit"] > 3  # So some hit what a killed engine wrote.
    assert not complaints()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_kills_during_writes_of_checkpoints(tmp_path, cache, complaints):
    model = save_tiny_llama(tmp_path / "hybrid", **FAMILY_SHAPES["qwen3.5-moe"])
    counts = survive_kills(model, cache, range(6), most_files=5)
    assert counts["partial files"] == 4 and not complaints()
    assert counts["restarts with a hit"] >= 2


def cut_to(size):
    return lambda file: file.write_bytes(file.read_bytes()[:size])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (cut_to(0), "header cannot be read"),
        (cut_to(100), "header cannot be read"),
        (cut_to(-1), "wrong size"),
        (lambda file: flip(file, 8), "header cannot be read"),
        (lambda file: flip(file, file.read_bytes().index(b"klpm-kv")), "another format"),
        (lambda file: flip(file, file.read_bytes().index(b"U8")), "wrong shapes"),
        (lambda file: flip(file, HEADER_BYTES), "labels are damaged"),
        (lambda file: flip(file, HEADER_BYTES + LABEL_BYTES - 4), "labels are damaged"),
        (lambda file: flip(file, HEADER_BYTES + 5 * LABEL_BYTES), "checksum is wrong"),
        (lambda file: flip(file, 2000), "checksum is wrong"),
    ],
)
def test_damage_is_a_miss_that_is_logged_once(tiny_model, cache, reply, complaints, damage, cause):
    with start(tiny_model, cache) as llm:
        ask(llm)
        other_reply, _ = ask(llm, OTHER_PROMPT)
    first, second = page_files(cache)
    damage(first)
    damage(second)
    with start(tiny_model, cache) as llm:
        assert ask(llm) == (reply, 0)
        assert ask(llm, OTHER_PROMPT) == (other_reply, 0)
    assert ask_once(tiny_model, cache) == (reply, STORED)
    (complaint,) = complaints()
    assert cause in complaint
    assert not first.exists() and not second.exists()


@pytest.mark.parametrize("while_running", [False, True])
def test_swapped_files(tiny_model, cache, reply, complaints, while_running):
    def swap():
        first, second = page_files(cache)
        data = first.read_bytes()
        first.write_bytes(second.read_bytes())
        second.write_bytes(data)

    ask_once(tiny_model, cache)
    ask_once(tiny_model, cache, OTHER_PROMPT)
    if not while_running:
        swap()  # A file's name means nothing, so this does no harm.
    with start(tiny_model, cache) as llm:
        if while_running:
            swap()
        assert ask(llm) == (reply, 0 if while_running else STORED)
    assert len(complaints()) == while_running


def fine_tune(model):
    """Changes one weight, and keeps the file's name, size and dates."""
    file = model / "model.safetensors"
    before, tensors = file.stat(), load_file(file)
    tensors["model.layers.0.self_attn.k_proj.weight"][3, 3] += 1
    save_file(tensors, model / "edited", metadata={"format": "pt"})
    (model / "edited").replace(file)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size


@pytest.mark.parametrize("backend", ["reference", "auto"])
def test_rounded_weights_share_no_pages_with_the_originals(tiny_model, cache, backend):
    rounded = {"backend": backend, "quantization": "int8"}
    ask_once(tiny_model, cache, **rounded)
    assert ask_once(tiny_model, cache, backend=backend)[1] == 0
    assert ask_once(tiny_model, cache, **rounded)[1] == STORED


def change_rope_theta(model):
    rope = {"rope_type": "default", "rope_theta": 500.0}
    edit_json(model / "config.json", rope_parameters=rope, rope_theta=500.0)


@pytest.mark.parametrize("change", [fine_tune, change_rope_theta])
def test_a_changed_model_gets_no_hit(tiny_model, tmp_path, cache, complaints, change):
    model = shutil.copytree(tiny_model, tmp_path / "model")
    ask_once(model, cache)
    (old,) = page_files(cache)
    change(model)
    reply, cached = ask_once(model, cache)
    assert cached == 0
    (new,) = set(page_files(cache)) - {old}
    new.write_bytes(old.read_bytes())
    assert ask_once(model, cache) == (reply, 0)
    assert "another model" in complaints()[0]


def test_weights_that_change_during_the_start_are_refused(tiny_model, tmp_path, cache, monkeypatch):
    model = shutil.copytree(tiny_model, tmp_path / "model")
    monkeypatch.setattr(build, "add_graphs", lambda *_: fine_tune(model))
    with pytest.raises(StartupError, match="changed while it was being loaded"):
        start(model, cache)


@pytest.mark.parametrize(
    "options", [{"dtype": "float16"}, {"kv_cache_dtype": "int8"}, {"block_size": 32}], ids=str
)
def test_another_type_or_page_size_gets_no_hit(tiny_model, cache, complaints, options):
    ask_once(tiny_model, cache, dtype="bfloat16")
    assert ask_once(tiny_model, cache, **{"dtype": "bfloat16"} | options)[1] == 0
    assert not complaints()


def test_only_the_same_salt_gets_a_hit(tiny_model, cache, reply):
    with start(tiny_model, cache) as llm:
        ask(llm, cache_salt="a")
    with start(tiny_model, cache) as llm:
        assert ask(llm, cache_salt="b") == ask(llm) == (reply, 0)
        assert ask(llm, cache_salt="a") == (reply, STORED)


def test_a_moved_copy_gets_a_hit(tiny_model, tmp_path, cache, reply):
    ask_once(tiny_model, cache)
    moved = shutil.copytree(tiny_model, tmp_path / "moved", copy_function=shutil.copy)
    assert ask_once(moved, cache) == (reply, STORED)
