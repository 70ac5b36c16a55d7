"""`klpm run-batch`: answers a file of requests in OpenAI's batch format."""

import asyncio
import logging
import signal
import sqlite3
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path

from klpm.engine.errors import StartupError
from klpm.engine.machine import torchrun_place
from klpm.engine.options import EngineOptions
from klpm.engine.progress import progress_bar
from klpm.scripts.command import ModelArgument, part_of
from klpm.scripts.vllm_flags import read_command_line
from klpm.server.batch.files import Output
from klpm.server.batch.runner import BatchRunner
from klpm.server.batch.work import Work
from klpm.server.dialects import DIALECTS
from klpm.server.errors import ApiError
from klpm.server.launch import running_service
from klpm.server.options import ApiOptions, ServerOptions

logger = logging.getLogger("klpm")

_NO_LIMIT = 10**11
_FLUSH_SECONDS = 10


@dataclass(frozen=True, kw_only=True)
class Arguments(EngineOptions, ApiOptions):
    """Answer a file of requests in OpenAI's batch format. Run it again to go on after a stop.

    Example:
      klpm run-batch --model MODEL -i requests.jsonl -o results.jsonl
    """

    model: ModelArgument = None
    """A Hugging Face folder, a .gguf file or a hub id. Default: a small demo model."""
    input_file: Path
    """Each line has a custom_id, a url and a body. Also -i."""
    output_file: Path
    """Gets a line for each result. Requests that have one there are not run again. Also -o."""

    def __post_init__(self) -> None:
        """Leaves the checks to `part_of`."""


def main(argv: list[str]) -> None:
    # SIGTERM unwinds like Ctrl-C, which a script's background job would otherwise ignore.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    arguments, other_names = read_command_line(Arguments, argv, "run-batch")
    options = part_of(arguments, EngineOptions)
    if torchrun_place():
        raise StartupError("run-batch starts its own ranks; leave torchrun out")
    try:
        with (
            closing(Work(arguments.input_file.expanduser())) as work,
            closing(Output(arguments.output_file.expanduser())) as output,
        ):
            work.leave_out_finished(output)
            left = len(work)
            failures = _run(work, output, arguments, options, other_names) if left else 0
    except sqlite3.Error as error:
        raise StartupError(f"cannot sort the batch in the temporary folder: {error}") from None
    logger.info("Ran %d of %d requests, and %d of those failed", left, work.total, failures)


def _run(
    work: Work, output: Output, arguments: Arguments, options: EngineOptions, names: list[str]
) -> int:
    """Returns how many requests failed."""
    server_options = ServerOptions(
        **asdict(part_of(arguments, ApiOptions)),
        max_queued_requests=_NO_LIMIT,
        max_queued_tokens=_NO_LIMIT,
    )
    with (
        running_service(arguments.model, server_options, options, names) as (service, process),
        progress_bar() as progress,
    ):
        runner = BatchRunner(service, DIALECTS, output, progress)

        async def run() -> None:
            await service.engine.connect(process.socket)
            try:
                await runner.run(work, options.max_num_seqs)
            finally:
                service.engine.close("the batch has ended")

        try:
            asyncio.run(run())
        except ApiError:
            raise StartupError(service.engine.stall or process.describe_exit()) from None
        process.flush_seconds = _FLUSH_SECONDS
    return runner.failures
