"""`klpm serve`, which is also `python -m klpm.scripts.serve`."""

import signal
import sys
from dataclasses import dataclass, replace

from klpm.engine.errors import StartupError
from klpm.engine.machine import torchrun_place
from klpm.engine.options import EngineOptions
from klpm.scripts.cli import fail, run
from klpm.scripts.command import ModelArgument, part_of
from klpm.scripts.vllm_flags import read_command_line
from klpm.server.launch import EngineLostError, follow, serve
from klpm.server.options import ServerOptions


@dataclass(frozen=True, kw_only=True)
class Arguments(EngineOptions, ServerOptions):
    """Serve a model over the OpenAI API.

    Examples:
      klpm serve
      klpm serve meta-llama/Llama-3.2-1B-Instruct --port 9000 --max-model-len 8192

    vLLM's spellings work too, such as --model, -tp, --dtype half and --max-model-len 8k.
    """

    model: ModelArgument = None
    """A Hugging Face folder, a .gguf file or a hub id. Default: a small demo model."""

    def __post_init__(self) -> None:
        """Skips the base classes' checks. They run when `part_of` builds each of them."""


def main(argv: list[str]) -> None:
    # SIGTERM unwinds like Ctrl-C, so that the engine process ends first.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        arguments, other_names = read_command_line(Arguments, argv, "serve")
        server_options = part_of(arguments, ServerOptions)
        options = part_of(arguments, EngineOptions)
        if place := torchrun_place():
            if options.tensor_parallel_size not in (None, place.size):
                raise StartupError(f"--tensor-parallel-size must be torchrun's {place.size} ranks")
            options = replace(options, tensor_parallel_size=place.size)
        if place and place.rank > 0:
            follow(arguments.model, options, place, server_options.drain_timeout)
        else:
            serve(arguments.model, server_options, options, other_names)
    except EngineLostError as error:
        fail(error)
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    run(main, sys.argv[1:])
