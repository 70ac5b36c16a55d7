"""The sampling defaults that a model recommends, from a folder or a GGUF file."""

import json
import shutil

import pytest
from gguf import Keys

from klpm.engine import StartupError
from klpm.engine.frontend.description import describe
from klpm.engine.options import EngineOptions
from support.models import save_as_gguf

KEYS = Keys.General


def defaults(model, choice="auto"):
    return describe(str(model), EngineOptions(generation_config=choice)).sampling_defaults


@pytest.fixture
def both(tiny_model, tmp_path):
    def save(settings, metadata):
        file = save_as_gguf(tiny_model, tmp_path / "model.gguf", metadata=metadata)
        folder = shutil.copytree(tiny_model, tmp_path / "model")
        (folder / "generation_config.json").write_text(json.dumps(settings))
        return folder, file

    return save


def test_a_gguf_has_the_defaults_of_its_folder(both, caplog):
    settings = {
        "temperature": 0.7,
        "top_k": 20,
        "top_p": 0.8,
        "min_p": 0.05,
        "repetition_penalty": 1.1,
    }
    idle = {"do_sample": True, "num_beams": 1, "typical_p": 1.0, "bad_words_ids": None}
    metadata = {
        KEYS.SAMPLING_TEMP: 0.7,
        KEYS.SAMPLING_TOP_K: 20,
        KEYS.SAMPLING_TOP_P: 0.8,
        KEYS.SAMPLING_MIN_P: 0.05,
        KEYS.SAMPLING_PENALTY_REPEAT: 1.1,
        KEYS.SAMPLING_PENALTY_LAST_N: -1,
        KEYS.SAMPLING_MIROSTAT: 0,
        KEYS.SAMPLING_MIROSTAT_TAU: 5.0,
    }
    folder, file = both(settings | idle, metadata)
    assert defaults(folder) == defaults(file) == settings
    assert defaults(file, "vllm") == {}
    assert "does not apply" not in caplog.text


def test_a_chosen_folder_replaces_the_defaults_of_a_gguf(both):
    folder, file = both({"top_p": 0.5}, {KEYS.SAMPLING_TOP_K: 1})
    assert defaults(file, str(folder)) == {"top_p": 0.5}


def test_a_penalty_over_no_tokens_is_off(both):
    _, file = both({}, {KEYS.SAMPLING_PENALTY_REPEAT: 1.5, KEYS.SAMPLING_PENALTY_LAST_N: 0})
    assert defaults(file) == {}


def test_a_setting_that_we_lack_is_named(both, caplog):
    metadata = {KEYS.SAMPLING_MIROSTAT: 2, "tokenizer.ggml.suppress_tokens": [5]}
    folder, file = both({"typical_p": 0.9, "top_k": 3}, metadata)
    assert (defaults(folder), defaults(file)) == ({"top_k": 3}, {})
    assert "generation_config.json recommends typical_p, which" in caplog.text
    assert "model.gguf recommends suppress_tokens, mirostat, which" in caplog.text
    assert defaults(file, str(folder)) == {"top_k": 3}


def test_a_value_out_of_range_is_named(both):
    for model in both({"top_p": 1.5}, {KEYS.SAMPLING_TOP_P: 1.5}):
        with pytest.raises(StartupError, match=r"top_p .*--generation-config vllm"):
            defaults(model)
