"""Checkpoints whose tensors are not the ones that their config leads one to expect."""

import json

import pytest
from safetensors.torch import load_file, save_file

from klpm.engine import LLM, StartupError
from klpm.engine.loading.checkpoint import EMBEDDING, HEAD
from klpm.engine.loading.pooling import why_no_embeddings
from support.models import edit_json, save_tiny_llama
from support.oracle import assert_matches, load_oracle


def without(tensors, name):
    return {key: tensor for key, tensor in tensors.items() if key != name}


def unprefixed(tensors):
    return {name.removeprefix("model."): tensor for name, tensor in tensors.items()}


def save_edited(folder, edit, tied):
    file = save_tiny_llama(folder) / "model.safetensors"
    tensors = {name: tensor.clone() for name, tensor in load_file(file).items()}
    save_file(edit(tensors), file, {"format": "pt"})
    edit_json(folder / "config.json", tie_word_embeddings=tied)


@pytest.mark.parametrize(
    ("edit", "tied", "is_one_matrix"),
    [
        pytest.param(unprefixed, False, False, id="no prefix"),
        pytest.param(lambda t: unprefixed(without(t, HEAD)), True, True, id="no prefix or head"),
        pytest.param(lambda t: without(t, EMBEDDING), True, True, id="only the head"),
        pytest.param(lambda t: t, True, False, id="a different head"),
        pytest.param(lambda t: t | {HEAD: t[EMBEDDING].clone()}, True, True, id="an equal head"),
    ],
)
def test_logits_equal_those_of_transformers(tmp_path, edit, tied, is_one_matrix):
    save_edited(tmp_path, edit, tied)
    with LLM(tmp_path, dtype="float32", kv_cache_tokens=512) as llm:
        assert_matches(llm, load_oracle(tmp_path), [list(range(10, 30))], 2)
        weights = llm._engine.runner.model.weights
        assert (weights.head is weights.embedding) == is_one_matrix


def test_a_generating_model_that_lost_its_head_does_not_start(tmp_path):
    save_edited(tmp_path, lambda tensors: without(tensors, HEAD), tied=False)
    with pytest.raises(StartupError, match=r"lm_head\.weight is missing"):
        LLM(tmp_path)


@pytest.mark.parametrize(
    ("pooling", "last_module", "word"),
    [
        ({"pooling_mode_lasttoken": True, "pooling_mode_mean_tokens": False}, "Normalize", None),
        ({"pooling_mode": "lasttoken"}, "Normalize", None),
        ({"pooling_mode_lasttoken": False, "pooling_mode_mean_tokens": True}, "Normalize", "mean"),
        ({"pooling_mode": ["lasttoken", "cls"]}, "Normalize", "cls"),
        ({"pooling_mode": "lasttoken"}, "Dense", "Dense"),
        ([], "Normalize", "cannot be read"),
    ],
)
def test_another_pooling_is_named(tmp_path, pooling, last_module, word):
    modules = [
        {"path": kind, "type": f"sentence_transformers.models.{kind}"}
        for kind in ("Transformer", "Pooling", last_module)
    ]
    (tmp_path / "config.json").write_text("{}")
    (tmp_path / "modules.json").write_text(json.dumps(modules))
    (tmp_path / "Pooling").mkdir()
    (tmp_path / "Pooling/config.json").write_text(json.dumps(pooling))
    reason = why_no_embeddings(str(tmp_path))
    assert word in reason if word else reason is None
