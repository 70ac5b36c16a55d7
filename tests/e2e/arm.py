"""Cross-compiles both ARM builds, and runs the kernels' tests and the demo model under qemu.

    PYTHONPATH=tests python tests/e2e/arm.py [PYTEST ARGUMENTS]

It needs aarch64-linux-gnu-g++ and qemu-aarch64, and micromamba to fetch a Python for ARM.
Each build runs on an emulated processor that has no more than it needs, if qemu has one.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from klpm.kernels.cpu.builds import BUILDS, COMMON_FLAGS
from support.demo import fetch_demo_gguf

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "build/arm"
PACKAGE, PYTHON = FOLDER / "source/klpm", FOLDER / "python"
PROCESSORS = {"neon": "neoverse-n1", "neon_i8mm": "max,sve=off,pauth-impdef=on"}
TORCH = "torch==2.10.0"
"""The last whose wheel for ARM needs no CUDA."""
TESTS = "backends delta_rule experts integer_cache quantized_linear repack windows checks"
ASK_THE_DEMO = """
import sys
from klpm import LLM, SamplingParams
llm = LLM(sys.argv[1], backend="cpu", kv_cache_tokens=512, max_model_len=256)
chat = [{"role": "user", "content": "What is the capital of Japan?"}]
params = SamplingParams(temperature=0, max_tokens=10, logprobs=0)
cold, warm = (llm.chat(chat, params, progress=False)[0] for _ in range(2))
assert warm.num_cached_tokens and warm.outputs == cold.outputs and "Tokyo" in cold.outputs[0].text
print(f"{llm._engine.info.backend}: {cold.outputs[0].text}")
"""


def install_python():
    if (PYTHON / "complete").exists():
        return
    shutil.rmtree(PYTHON, ignore_errors=True)
    create = ["micromamba", "create", "-qy", "-p", PYTHON, "--platform", "linux-aarch64"]
    subprocess.run([*create, "--override-channels", "-c", "conda-forge", "python=3.11"], check=True)
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pip = [sys.executable, "-m", "pip", "install", "-q", "--only-binary=:all:"]
    pip += ["--target", PYTHON / "lib/python3.11/site-packages", "--python-version", "3.11"]
    pip += [
        f"--platform=manylinux{tag}_aarch64" for tag in ("2014", "_2_24", "_2_27", "_2_28", "_2_31")
    ]
    subprocess.run([*pip, *needed, TORCH, "pytest", "pytest-timeout", "transformers"], check=True)
    (PYTHON / "complete").touch()


def compile_library(name):
    source, flags = "repack.cpp", []
    if name in BUILDS:
        source, flags = "library.cpp", ["-fopenmp", *BUILDS[name].compiler_flags]
    command = ["aarch64-linux-gnu-g++", *COMMON_FLAGS, *flags, "-fPIC", "-shared"]
    library = PACKAGE / f"kernels/cpu/_{name}.so"
    subprocess.run([*command, PACKAGE / "kernels/cpu/csrc" / source, "-o", library], check=True)
    return library


def report_spills(library):
    """Counts the vector loads and stores on the stack, in the innermost loops that multiply."""
    listing = subprocess.check_output(
        ["aarch64-linux-gnu-objdump", "-dC", "--no-show-raw-insn", library], text=True
    )
    worst = {}
    for function in listing.split("\n\n"):
        name = re.search(r"::(add_tile|stream|score|add_values)<", function.partition("\n")[0])
        lines = [(int(at, 16), text) for at, text in re.findall(r"^ +(\w+):\t(.*)", function, re.M)]
        jumps = [(re.match(r"(?:b\.|cb|tb).*?\b(\w+) <", text), at) for at, text in lines]
        loops = [(int(jump[1], 16), at) for jump, at in jumps if jump and int(jump[1], 16) < at]
        bodies = [[text for at, text in lines if first <= at <= last] for first, last in loops]
        bodies = [body for body in bodies if re.search("sdot|smmla|smlal", " ".join(body))]
        if name and bodies:
            body = min(bodies, key=len)
            spills = sum(bool(re.match(r"(ld|st)\w+\t[qd]\d.*\[sp", text)) for text in body)
            worst.setdefault(name[1], []).append(spills / len(body))
    for name, shares in worst.items():
        print(
            f"{library.stem[1:]}, {name}: {sum(map(bool, shares))} of {len(shares)} loops use the "
            f"stack, in at most {max(shares):.0%} of their instructions"
        )


def check(name):
    emulator = ["qemu-aarch64", "-cpu", PROCESSORS[name], "-L", "/usr/aarch64-linux-gnu"]
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    # Emulation is slow enough already, without a second thread that spins.
    environment |= {"OMP_WAIT_POLICY": "passive", "OMP_NUM_THREADS": "2"}
    tests = sys.argv[1:] or [f"tests/kernels/test_{each}.py" for each in TESTS.split()]
    only = "neon_i8mm" if name == "neon_i8mm" else "neon and not neon_i8mm"
    pytest = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "--timeout=0", "-k", only, *tests]
    python = [*emulator, PYTHON / "bin/python3.11", "-P"]
    return [
        subprocess.run([*python, *arguments], env=environment, cwd=ROOT).returncode
        for arguments in (["-c", ASK_THE_DEMO, fetch_demo_gguf()], pytest)
    ]


if __name__ == "__main__":
    install_python()
    shutil.rmtree(PACKAGE, ignore_errors=True)
    for part in ("engine", "kernels", "scripts", "server"):
        shutil.copytree(ROOT / part, PACKAGE / part, ignore=shutil.ignore_patterns("*.so"))
    shutil.copy(ROOT / "scripts/top_level/__init__.py", PACKAGE)
    with ThreadPoolExecutor(len(PROCESSORS)) as threads:
        for library in threads.map(compile_library, [*PROCESSORS, "repack"]):
            report_spills(library)
        sys.exit(any(any(codes) for codes in list(threads.map(check, PROCESSORS))))
