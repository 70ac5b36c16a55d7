"""`klpm serve`, which is also `python -m klpm.scripts.serve`."""

import signal
import sys
from dataclasses import dataclass
from typing import Annotated

import tyro

from klpm.engine.errors import StartupError
from klpm.engine.options import EngineOptions
from klpm.scripts.command import parse, part_of
from klpm.server.launch import EngineLostError, serve
from klpm.server.logs import log_to_stderr
from klpm.server.options import ServerOptions


@dataclass(frozen=True, kw_only=True)
class Arguments(EngineOptions, ServerOptions):
    """Serve a model over the OpenAI API."""

    model: Annotated[tyro.conf.Positional[str | None], tyro.conf.arg(metavar="[MODEL]")] = None
    """A Hugging Face folder, a .gguf file or a hub id. Default: a small demo model."""

    def __post_init__(self) -> None:
        """Leaves the checks to `part_of`."""


def main(argv: list[str]) -> None:
    log_to_stderr()
    # SIGTERM unwinds like Ctrl-C, so that the engine process ends first.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        arguments = parse(Arguments, argv, "serve")
        serve(arguments.model, part_of(arguments, ServerOptions), part_of(arguments, EngineOptions))
    except (StartupError, EngineLostError) as error:
        sys.exit("klpm: error: " + " ".join(str(error).splitlines()))
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main(sys.argv[1:])
