"""Imports run one way, and the parts that promise to need no torch do not."""

import ast
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

ROOT = Path(__file__).parents[1]
# Each may import from those before it.
LAYERS = ("kernels", "engine", "server", "scripts")
ENGINE_LAYERS = (
    *("cache", "scheduling", "tiers", "speculation", "analysis"),
    *("model", "loading", "text", "runner", "sampling", "startup", "parallel", "frontend"),
)
# The tiers decide after the scheduler. But their orders are part of a step's plan, and the runner
# carries them out. The first match counts.
TIERS_BELONG_WITH = {
    "engine.tiers.transfers": "scheduling",
    "engine.tiers.disk.index": "tiers",
    "engine.tiers.disk": "runner",
    "engine.tiers.mover": "runner",
}


def layers_of(parts):
    inner = parts[1] if parts[0] == "engine" and len(parts) > 1 else None
    name = ".".join(parts)
    inner = next((to for start, to in TIERS_BELONG_WITH.items() if name.startswith(start)), inner)
    return LAYERS.index(parts[0]), ENGINE_LAYERS.index(inner) if inner in ENGINE_LAYERS else None


def test_imports_run_one_way():
    checked = 0
    for file in (file for layer in LAYERS for file in (ROOT / layer).rglob("*.py")):
        layer, inner = layers_of(file.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *parts in ((start + name.name).split(".") for name in node.names):
                    assert package != "transformers", f"{file} imports the tests' oracle"
                    if package == "klpm":
                        other, other_inner = layers_of(parts)
                        assert other <= layer, f"{file} imports {parts}"
                        assert None in (inner, other_inner) or other_inner <= inner, (file, parts)
                        checked += 1
    assert checked > 100


def server_parts_imported_by(file):
    """The names that follow `klpm.server.` in the file's imports."""
    modules = []
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            modules += [f"{node.module}.{alias.name}" for alias in node.names]
    return {module.split(".")[2] for module in modules if module.startswith("klpm.server.")}


def test_server_folders_import_one_way_and_none_imports_a_dialect():
    shared = ["errors", "logs", "options"]
    folders = ["ipc", "core", "http"]  # Each may import from those before it.
    files = list((ROOT / "server").glob("*/**/*.py"))
    assert {*folders, "openai"} <= {file.parent.name for file in files}
    for file in files:
        folder = file.relative_to(ROOT / "server").parts[0]
        # Any other folder is a dialect, which may import all of these but no other dialect.
        below = folders[: folders.index(folder)] if folder in folders else folders
        assert server_parts_imported_by(file) <= {*shared, *below, folder}, file
    for name in shared:
        assert server_parts_imported_by(ROOT / "server" / f"{name}.py") <= set(shared), name


def test_what_the_long_checks_and_benchmarks_import_from_us_exists():
    """CI does not run them, so nothing else would show that a rename has broken one."""
    names = {
        f"{node.module}.{alias.name}"
        for folder in ("e2e", "benchmarks")
        for file in (ROOT / "tests" / folder).glob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("klpm", "support", "e2e"))
        for alias in node.names
    }
    assert len(names) > 50
    for name in names:
        resolve_name(name)


def test_scheduling_analysis_and_the_server_load_without_torch():
    modules = (
        "klpm.engine.analysis.simulator",
        "klpm.engine.frontend.frontend",
        "klpm.server.dialects",
        "klpm.server.ipc.engine_main",
        "klpm.server.http.server",
        "klpm.scripts.bench.serve",
    )
    code = f"import sys, {', '.join(modules)}; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
