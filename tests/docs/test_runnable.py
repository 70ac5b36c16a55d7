"""The examples, and the commands that the manual tells its reader to type, on the demo model."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.server import running_server

ROOT = Path(__file__).parents[2]
MANUAL_URL = "http://127.0.0.1:8000"
NUMBER = re.compile(r"\b0\.\d\d\b")
EXAMPLES = {
    "sdk.py": r"When .*Sundays.*\n  0 of 79 prompt .*\nWhat .*books.*\n  67 of 79 prompt .*\n",
    "streaming.py": r"The capital of Japan is Tokyo\.\n37 tokens in, 8 tokens out\n",
    "tools.py": r'Call: get_weather\({"city": ?"Paris"}\)\nResult: .* sunny.*\nAnswer: (.+\n)+',
    "offline.py": (
        r"Completion: .* France is Paris.*\nCompletion: .* Italy is .*Rome.*\n"
        r"Chat: .*Tokyo.* \(0 tokens cached\)\nChat: .*Tokyo.* \(36 tokens cached\)\n"
        r"Score: France is Paris 1.00, Rome 0.00\nScore: Italy is Paris 0.00, Rome 1.00\n"
    ),
}


@pytest.fixture(scope="module")
def server(demo_model):
    with running_server("--kv-cache-tokens", 16384) as running:
        yield running


@pytest.fixture
def run(server, tmp_path):
    """Runs a command as a reader would: with the venv active, and an empty cache."""
    server.open("/reset_prefix_cache", {}).close()
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "OPENAI_BASE_URL": f"{server.url}/v1",
        "OPENAI_API_KEY": "none",
    }

    def output_of(*command: str | Path) -> str:
        done = subprocess.run(
            command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=240
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return output_of


@pytest.fixture
def shell(run, server):
    """Runs a script in bash, against the test's server in place of the one on port 8000."""

    def output_of(script: str) -> str:
        assert set(re.findall(r"https?://[^/\s]+", script)) == {MANUAL_URL}
        return run("bash", "-euo", "pipefail", "-c", script.replace(MANUAL_URL, server.url))

    return output_of


def code_blocks(page: str, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def without_probabilities(output: str) -> list[str]:
    lines = NUMBER.sub("P", output).splitlines()
    return [line.rstrip() for line in lines if line.strip()]


def probabilities(output: str) -> list[float]:
    return [float(number) for number in NUMBER.findall(output)]


def test_the_tutorial_prints_what_it_shows(shell):
    printed = shell("\n".join(code_blocks("docs/tutorial.md", "sh")))
    # How many of the scored items share a step depends on the machine's speed, as the text says.
    printed = re.sub(r"from the cache: (99|102)\b", "from the cache: 96", printed)
    shown = "\n".join(code_blocks("docs/tutorial.md", "text"))
    assert without_probabilities(printed) == without_probabilities(shown)
    # Each build of the kernels rounds in its own way.
    assert probabilities(printed) == pytest.approx(probabilities(shown), abs=0.1)


def test_the_readme_request_is_answered(shell):
    (command,) = (block for block in code_blocks("README.md", "sh") if block.startswith("curl"))
    assert "The capital of Japan is Tokyo." in shell(command)


def test_the_readme_picture_can_be_drawn(run, tmp_path):
    run(sys.executable, shutil.copy(ROOT / "docs/plots/admission.py", tmp_path))
    assert (tmp_path / "admission.png").read_bytes().startswith(b"\x89PNG")


def test_every_example_is_run_here():
    """But for the one that needs Ray, which tests/e2e/replicas.py runs."""
    assert {file.name for file in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, "ray_batch.py"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_should(run, name):
    output = run(sys.executable, ROOT / "examples" / name)
    assert re.fullmatch(EXAMPLES[name], output), output
