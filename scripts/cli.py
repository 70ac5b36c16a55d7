"""The `klpm` command: a table of subcommands, each imported only when it runs."""

import sys
from importlib import import_module

from klpm.scripts.command import run

# Words, module and summary. Each module has `main(argv: list[str]) -> None`.
_COMMANDS = (
    ("serve", "klpm.scripts.serve", "Serve a model over the OpenAI API"),
    ("chat", "klpm.scripts.chat", "Chat with a running server"),
    ("simulate", "klpm.scripts.simulate", "Replay traffic through the scheduler, with no model"),
    (
        "solve",
        "klpm.scripts.solve",
        "Find an order that meets a TTFT limit, or prove there is none",
    ),
    ("doctor", "klpm.scripts.doctor", "Check the kernels here and print a report"),
    ("compile-kernels", "klpm.scripts.compile_kernels", "Compile for GPUs that are not here"),
    ("bench serve", "klpm.scripts.bench.serve", "Benchmark OpenAI-compatible servers"),
    ("bench steps", "klpm.scripts.bench.steps", "Fit the simulator's step costs to an engine"),
    ("bench kernels", "klpm.scripts.bench.kernels", "Time attention and the matmul"),
    ("bench host", "klpm.scripts.bench.host", "Time the queue and the scheduler"),
)


def main() -> None:
    argv = sys.argv[1:]
    for name, module, _ in _COMMANDS:
        words = name.split()
        if argv[: len(words)] == words:
            return run(import_module(module).main, argv[len(words) :])
    usage = "usage: klpm COMMAND [--help] | klpm --version\n\ncommands:" + "".join(
        f"\n  {name:<16}{summary}" for name, _, summary in _COMMANDS
    )
    if argv == ["--version"]:
        from importlib.metadata import version

        print("klpm", version("klpm"))
    elif argv in ([], ["-h"], ["--help"]):
        print(usage)
    else:
        print(f"klpm: unknown command: {' '.join(argv[:2])}\n\n{usage}", file=sys.stderr)
        sys.exit(2)
