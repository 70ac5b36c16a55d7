"""Brings the server up. This process never imports torch; the engine runs in a child."""

import gc
import os
import resource
import socket
from contextlib import closing, suppress

from klpm.engine.errors import StartupError
from klpm.engine.options import EngineOptions
from klpm.server.ipc.engine_process import EngineProcess
from klpm.server.ipc.wire import Start
from klpm.server.options import ServerOptions


class EngineLostError(RuntimeError):
    """The engine process ended or stalled while the server was running."""


def serve(model: str | None, server_options: ServerOptions, options: EngineOptions) -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):  # The usual 1,024 is fewer connections than the queue has places.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # Each slow import comes as late as it can, so that it overlaps the child's start-up.
    with _listen(server_options) as listener, closing(EngineProcess()) as process:
        from klpm.engine.frontend.description import describe
        from klpm.engine.frontend.intake import Intake
        from klpm.engine.text.tool_calls import format_for

        described = describe(model, options)
        tokenizer, eos_ids = described.tokenizer, described.eos_token_ids
        vocabulary = tokenizer.vocabulary(eos_ids) if tokenizer.vocab_size and eos_ids else None

        from klpm.server.core.service import Service
        from klpm.server.http.server import HttpServer
        from klpm.server.ipc.engine_client import EngineClient

        process.load(Start(os.fsencode(described.path), options, tokenizer.vocab_size, vocabulary))
        ready = process.wait_until_ready()
        service = Service(
            name=server_options.served_model_name or described.name,
            root=described.name,
            engine=EngineClient(ready.stats, server_options),
            info=ready.info,
            tokenizer=tokenizer,
            intake=Intake(ready.info, eos_ids),
            defaults=described.sampling_defaults,
            tool_format=format_for(server_options.tool_call_parser, tokenizer.chat_template),
        )
        server = HttpServer(service, process.socket, server_options)
        gc.freeze()  # Keeps full collections short, since they stall every stream.
        server.run([listener])
        if server.engine_lost:
            raise EngineLostError(service.engine.stall or process.describe_exit())


def _listen(options: ServerOptions) -> socket.socket:
    """Takes the port before the model loads. Early connections wait in the backlog."""
    family = socket.AF_INET6 if ":" in options.host else socket.AF_INET
    try:
        return socket.create_server((options.host, options.port), family=family, backlog=2048)
    except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded.
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise StartupError(f"cannot listen on {options.host}:{options.port}: {reason}") from None
