"""`klpm bench steps` fits the costs of steps that have no drafts."""

import pytest

from klpm.engine.errors import StartupError
from klpm.scripts.bench import steps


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
