"""The `klpm` command: finds the subcommand, runs it, and reports how it ended."""

import os
import select
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import NamedTuple, NoReturn

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.server.logs import log_to_stderr


class _Command(NamedTuple):
    name: str
    module: str
    """Has `main(argv: list[str]) -> None`. It is imported only to run, since some need torch."""
    summary: str


_COMMANDS = (
    _Command("serve", "serve", "Serve a model over the OpenAI API"),
    _Command("run-batch", "run_batch", "Answer a file of requests in OpenAI's batch format"),
    _Command("chat", "chat", "Chat with a running server"),
    _Command("cache", "cache", "Show or clear a KV cache on disk"),
    _Command("simulate", "simulate", "Replay traffic through the scheduler, with no model"),
    _Command("solve", "solve", "Find an order that meets a TTFT limit, or prove there is none"),
    _Command("doctor", "doctor", "Check the kernels here and print a report"),
    _Command("compile-kernels", "compile_kernels", "Compile for GPUs that are not here"),
    _Command("bench serve", "bench.serve", "Benchmark OpenAI-compatible servers"),
    _Command("bench steps", "bench.steps", "Fit the simulator's step costs to an engine"),
    _Command("bench kernels", "bench.kernels", "Time attention and the matmul"),
    _Command("bench host", "bench.host", "Time the queue and the scheduler"),
    _Command("bench accuracy", "bench.accuracy", "Measure the KL divergence from float32"),
)
_HELP_WORDS = ("help", "-h", "--help")


def main() -> None:
    run(_dispatch, sys.argv[1:])


def _dispatch(argv: list[str]) -> None:
    if argv[:1] == ["help"]:
        argv = [*argv[1:], "--help"]
    for command in _COMMANDS:
        words = command.name.split()
        if argv[: len(words)] == words:
            import_module(f"klpm.scripts.{command.module}").main(argv[len(words) :])
            return
    if argv == ["--version"]:
        from importlib.metadata import version

        print("klpm", version("klpm"))
        return
    if argv[:1] == ["bench"]:
        benchmarks = [command for command in _COMMANDS if command.name.startswith("bench ")]
        usage, rest = _usage("klpm bench COMMAND [--help]", benchmarks), argv[1:]
    else:
        usage, rest = _usage("klpm COMMAND [--help] | klpm --version", _COMMANDS), argv
    if all(word in _HELP_WORDS for word in rest):
        print(usage)
    else:
        unknown = " ".join(word for word in argv[:2] if word not in _HELP_WORDS)
        print(f"klpm: unknown command: {unknown}\n\n{usage}", file=sys.stderr)
        sys.exit(2)


def _usage(synopsis: str, commands: Sequence[_Command]) -> str:
    lines = [f"  {command.name:<17}{command.summary}" for command in commands]
    return "\n".join([f"usage: {synopsis}", "", "commands:", *lines])


def run(main: Callable[[list[str]], None], argv: list[str]) -> None:
    """Runs a subcommand. An error that the user can fix is printed as one line, not a traceback."""
    log_to_stderr()
    try:
        try:
            main(argv)
        finally:
            # Flushes now, so that a closed pipe is handled below and not reported at exit.
            print(end="", flush=True)
    except (StartupError, InvalidRequestError) as error:
        fail(error)
    except KeyboardInterrupt:
        _exit_as_if_by(signal.SIGINT)
    except BrokenPipeError:
        if not _stdout_has_no_reader():
            raise
        # Discards what is still buffered, or the flush at exit would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _exit_as_if_by(signal.SIGPIPE)


def fail(error: Exception) -> NoReturn:
    sys.exit("klpm: error: " + " ".join(str(error).splitlines()))


def _stdout_has_no_reader() -> bool:
    """True after `klpm ... | head`. Any other broken pipe is a bug, and must not be hidden."""
    poll = select.poll()
    poll.register(sys.stdout, select.POLLERR | select.POLLHUP)
    return bool(poll.poll(0))


def _exit_as_if_by(cause: signal.Signals) -> NoReturn:
    """Exits with the status that shells report for a process that this signal ended."""
    sys.exit(128 + cause)
