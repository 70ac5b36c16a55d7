import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

KLPM = Path(sys.executable).with_name("klpm")
BENCHMARKS = ["bench serve", "bench steps", "bench kernels", "bench host", "bench accuracy"]


def klpm(words, stdout=subprocess.PIPE, **variables):
    environment = os.environ | {"COLUMNS": "1000"} | variables
    return subprocess.run(
        [KLPM, *words.split()],
        stdin=subprocess.DEVNULL,
        stdout=stdout,
        stderr=subprocess.PIPE,
        env=environment,
        text=True,
    )


def listed(usage):
    return re.findall(r"^  (\S.*?)  ", usage, re.MULTILINE)


@pytest.mark.parametrize("words", ["", "help", "--help"])
def test_help_lists_the_commands(words):
    result = klpm(words)
    others = ["serve", "run-batch", "chat", "cache", "simulate", "solve", "doctor"]
    others.append("compile-kernels")
    assert (result.returncode, listed(result.stdout)) == (0, others + BENCHMARKS)


@pytest.mark.parametrize("words", ["bench", "bench --help", "help bench"])
def test_bench_lists_the_benchmarks(words):
    result = klpm(words)
    assert (result.returncode, listed(result.stdout)) == (0, BENCHMARKS)


def test_an_unknown_benchmark_is_named():
    result = klpm("bench step")
    assert (result.returncode, listed(result.stderr)) == (2, BENCHMARKS)
    assert "unknown command: bench step\n" in result.stderr


def test_the_help_of_serve_has_groups_an_example_and_each_default_once():
    text = klpm("help serve").stdout
    groups = dict(re.findall(r"╭─ (\w+) options (.*?)╰", text, re.DOTALL))
    assert "--port" in groups["server"]
    assert "--eviction" in groups["scheduler"]
    assert "--dtype" in groups["engine"]
    assert "klpm serve meta-llama/" in text
    assert "Tokens in a page" in text
    assert "default: None" not in text
    assert all(line.lower().count("default:") <= 1 for line in text.splitlines())


@pytest.mark.parametrize(
    ("words", "unbuffered"),
    [
        ("help", ""),
        ("help", "1"),
        ("serve --help", ""),
        ("simulate --requests 8", ""),
        ("simulate --requests 8 --json", ""),
        ("solve --requests 4 --ttft-limit 9", "1"),
        ("chat", ""),
    ],
)
def test_a_closed_pipe_ends_a_command_quietly(words, unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        result = klpm(words, stdout=pipe, PYTHONUNBUFFERED=unbuffered)
    assert (result.returncode, result.stderr) == (128 + signal.SIGPIPE, "")


def test_another_broken_pipe_is_not_hidden():
    code = """
from klpm.scripts.cli import run

def main(argv):
    raise BrokenPipeError("from a socket")

run(main, [])
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 1 and "BrokenPipeError: from a socket" in result.stderr
