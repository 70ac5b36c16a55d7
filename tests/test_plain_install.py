"""klpm works with only what `pip install .` brings: every other installed package is hidden."""

import json
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support.server import running_server

PYPROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
IMPORT_EVERYTHING = """
import importlib, importlib.util, pkgutil, sys
assert not any(map(importlib.util.find_spec, ["transformers", "openai", "pytest"]))
for package in sys.argv[1:]:
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        if not module.name.startswith("_"):
            try:
                importlib.import_module(f"{package}.{module.name}")
            except ModuleNotFoundError as error:
                # Triton comes with torch's builds for GPUs, and only GPU kernels may need it.
                if (package, error.name.split(".")[0]) != ("klpm.kernels.gpu", "triton"):
                    raise
"""


def runtime_distributions():
    """The declared dependencies, and all that they require in turn."""
    waiting = [(line, "") for line in PYPROJECT["project"]["dependencies"]]
    seen = set()
    while waiting:
        line, wanted_extra = waiting.pop()
        requirement = Requirement(line)
        if requirement.marker and not requirement.marker.evaluate({"extra": wanted_extra}):
            continue
        name = canonicalize_name(requirement.name)
        for extra in ("", *requirement.extras):
            if (name, extra) not in seen:
                seen.add((name, extra))
                waiting += [(line, extra) for line in metadata.requires(name) or []]
    return {name for name, _ in seen}


@pytest.fixture
def plain_install(tmp_path, monkeypatch):
    """Holds for every Python process that the test starts, and for their children."""
    kept = runtime_distributions() | {"klpm"}
    hidden = [
        module
        for module, owners in metadata.packages_distributions().items()
        if module.isidentifier() and kept.isdisjoint(map(canonicalize_name, owners))
    ]
    # None in sys.modules makes an import fail, and find_spec find nothing.
    hide = (
        f"import sys\nfor name in {json.dumps(hidden)}:\n    sys.modules.setdefault(name, None)\n"
    )
    (tmp_path / "sitecustomize.py").write_text(hide)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")


def test_every_module_imports(plain_install, tmp_path):
    packages = PYPROJECT["tool"]["setuptools"]["packages"]
    subprocess.run([sys.executable, "-c", IMPORT_EVERYTHING, *packages], check=True, cwd=tmp_path)


def test_the_demo_model_answers(plain_install, demo_model):
    messages = [{"role": "user", "content": "What is the capital of Japan?"}]
    with running_server("--max-model-len", "256") as server:
        body = {"messages": messages, "temperature": 0, "max_tokens": 16}
        reply = server.post("/v1/chat/completions", body)
    assert "Tokyo" in reply["choices"][0]["message"]["content"]
