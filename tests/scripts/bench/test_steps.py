import json

import pytest

from klpm.engine import StartupError
from klpm.scripts.bench import steps


def test_bench_steps_writes_costs(tiny_model, tmp_path):
    steps.main(
        [str(tiny_model), "--prompt-tokens", "256", "--output", str(tmp_path / "costs.json")]
    )
    assert sum(json.loads((tmp_path / "costs.json").read_text()).values()) > 0


@pytest.mark.parametrize("flag", ["--chat-template", "--tokenizer", "--generation-config"])
def test_a_flag_without_effect_is_refused(tiny_model, tmp_path, flag):
    with pytest.raises(StartupError, match=f"{flag} has no effect"):
        steps.main([str(tiny_model), flag, "x", "--output", str(tmp_path / "out")])


def test_a_model_is_fetched_into_the_download_dir(tmp_path, monkeypatch):
    def list_repository(repo_id, download_dir):
        raise StartupError(f"{repo_id} would go to {download_dir}")

    monkeypatch.setattr("klpm.engine.loading.sources.hub.list_repository", list_repository)
    with pytest.raises(StartupError, match="owner/model would go to elsewhere"):
        steps.main(["owner/model", "--download-dir", "elsewhere", "--output", str(tmp_path / "o")])


def test_the_engine_is_started_without_speculation(tiny_model, tmp_path, monkeypatch):
    def report_options(path, options, tokenizer):
        raise StartupError(f"speculation is {options.speculation}")

    monkeypatch.setattr(steps, "Engine", report_options)
    with pytest.raises(StartupError, match="speculation is off"):
        steps.main([str(tiny_model), "--output", str(tmp_path / "costs.json")])


@pytest.mark.parametrize("words", [["--speculation", "auto"], ["--speculation=auto"]])
def test_asking_for_speculation_is_refused(tiny_model, tmp_path, words):
    with pytest.raises(StartupError, match="--speculation auto has no effect"):
        steps.main([str(tiny_model), "--output", str(tmp_path / "costs.json"), *words])
