import json

import pytest

from klpm.engine import StartupError
from klpm.scripts.bench import steps


def test_bench_steps_writes_costs(tiny_model, tmp_path):
    steps.main(
        [str(tiny_model), "--prompt-tokens", "256", "--output", str(tmp_path / "costs.json")]
    )
    assert sum(json.loads((tmp_path / "costs.json").read_text()).values()) > 0


def test_a_chat_template_is_refused(tiny_model, tmp_path):
    with pytest.raises(StartupError, match="--chat-template has no effect"):
        steps.main([str(tiny_model), "--chat-template", "x", "--output", str(tmp_path / "out")])
