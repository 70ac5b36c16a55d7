"""What `make serve` asks of pip, and what setup.py then builds."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from klpm.kernels.cpu.builds import supported_builds

ROOT = Path(__file__).parents[1]


@pytest.fixture
def make_serve(tmp_path):
    """Runs it in a copy whose pip and klpm only print their arguments."""
    for name in ("Makefile", "pyproject.toml", "setup.py", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    for folder in ("kernels/cpu", ".venv/bin"):
        (tmp_path / folder).mkdir(parents=True)
    for program in ("python", "pip", "klpm"):
        (tmp_path / ".venv/bin" / program).write_text(
            f'#!/bin/sh\necho "{program} $* $KLPM_BUILDS"'
        )
        (tmp_path / ".venv/bin" / program).chmod(0o755)

    def run(*settings, build="avx2"):
        (tmp_path / "kernels/cpu/builds.py").write_text(f"print({build!r})")
        os.utime(tmp_path / "kernels/cpu/builds.py", (0, 0))
        command, path = ["make", "-s", "serve", *settings], {"PATH": os.environ["PATH"]}
        output = subprocess.check_output(command, cwd=tmp_path, env=path, text=True)
        return [line.strip() for line in output.splitlines()]

    return run


def test_the_cpu_build_of_torch_is_installed_first(make_serve):
    assert make_serve("TORCH=cpu", "CPU_TORCH_INDEX=INDEX", "GPU_DEVICES=") == [
        "pip install -c constraints.txt --index-url INDEX torch",
        "pip install -c constraints.txt -e . native",
        "klpm serve",
    ]


@pytest.mark.parametrize("devices", ["", "/dev/nvidiactl"])
def test_without_a_gpu_it_tells_of_the_light_install(make_serve, devices):
    assert ("TORCH=cpu" in make_serve(f"GPU_DEVICES={devices}")[0]) == (not devices)


def test_it_builds_again_only_on_another_processor(make_serve):
    builds = ["avx2", "avx2", "neon", "avx2"]
    assert [len(make_serve(build=build)) > 1 for build in builds] == [True, False, True, True]


@pytest.mark.skipif(not supported_builds(), reason="needs the native kernels")
def test_a_wheel_holds_every_build_and_make_serve_needs_one(monkeypatch):
    def libraries():
        return {
            each.name.rpartition("._")[2] for each in runpy.run_path(ROOT / "setup.py")["libraries"]
        }

    monkeypatch.setattr("setuptools.setup", lambda **_: None)
    monkeypatch.delenv("KLPM_BUILDS", raising=False)
    assert libraries() >= {"repack", *supported_builds()} and len(libraries()) in (3, 6)
    monkeypatch.setenv("KLPM_BUILDS", "native")
    assert libraries() == {"repack", supported_builds()[0]}


@pytest.mark.skipif(not supported_builds(), reason="needs the native kernels")
@pytest.mark.parametrize("refused", ["-flto", "-nothing"])
def test_a_compiler_that_cannot_compile_in_parts_still_builds(tmp_path, refused):
    compiler = tmp_path / "compiler"
    compiler.write_text(
        f'#!/bin/sh\ncase "$*" in *{refused}*) exit 1;; esac\n'
        'line="$*"; while [ "$1" != -o ]; do shift; done; echo "$line" > "$2"\n'
    )
    compiler.chmod(0o755)
    settings = dict.fromkeys(["CC", "CXX", "LDSHARED", "LDCXXSHARED"], str(compiler))
    command = [sys.executable, "setup.py", "build_ext", "-b", tmp_path / "out", "-t", tmp_path]
    subprocess.run(command, cwd=ROOT, env=os.environ | settings | {"KLPM_BUILDS": "native"})
    links = [library.read_text() for library in (tmp_path / "out").rglob("*.so")]
    assert ["-flto" in link for link in links] == [refused != "-flto"] * 2
