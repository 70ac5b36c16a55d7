"""Starts what `klpm serve` runs: `serve` on rank 0, and `follow` on torchrun's other ranks."""

import gc
import os
import resource
import signal
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from threading import Thread, current_thread, main_thread
from traceback import walk_stack
from types import FrameType
from typing import TYPE_CHECKING

from klpm.engine.errors import StartupError
from klpm.engine.machine import Place
from klpm.engine.options import EngineOptions
from klpm.server.core.records import TraceRecorder, open_request_log
from klpm.server.core.tenants import read_tenants
from klpm.server.ipc.engine_process import EngineProcess
from klpm.server.ipc.kv_events import open_publisher
from klpm.server.ipc.wire import Load, Start
from klpm.server.options import ServerOptions

if TYPE_CHECKING:
    from klpm.server.core.service import Service

_INSISTING_SECONDS = 0.05


class EngineLostError(RuntimeError):
    """The engine process ended or stalled while the server was running."""


def serve(
    model: str | None,
    server_options: ServerOptions,
    options: EngineOptions,
    other_names: Sequence[str] = (),
) -> None:
    """Serves HTTP until a signal comes. The engine runs in a child, and only that imports torch.

    Requests may also call the model by one of `other_names`.
    """
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):  # The usual 1,024 allows too few connections to fill the queue.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with (
        _listen(server_options) as listener,
        running_service(model, server_options, options, other_names) as (service, process),
    ):
        from klpm.server.dialects import DIALECTS
        from klpm.server.http.server import HttpServer

        with _insisting_on_signals():
            server = HttpServer(
                service=service,
                dialects=DIALECTS,
                engine_socket=process.socket,
                options=server_options,
            )
            gc.freeze()  # Keeps full collections short, because they stall every stream.
        try:
            server.run([listener])
        finally:  # After the drain, uvicorn raises the signal again, which ends in an exception.
            process.flush_seconds = server.drain_seconds_left
        if server.engine_lost:
            raise EngineLostError(service.engine.stall or process.describe_exit())


@contextmanager
def running_service(
    model: str | None,
    server_options: ServerOptions,
    options: EngineOptions,
    other_names: Sequence[str],
) -> Iterator[tuple["Service", EngineProcess]]:
    """Starts the engine in a child. The caller connects the service's client to its socket."""
    tenants = read_tenants(server_options)
    with ExitStack() as stack:
        publisher = open_publisher(server_options.kv_events_config)
        request_log = open_request_log() if server_options.enable_log_requests else None
        path = server_options.record_trace
        trace = None if path is None else TraceRecorder(path)
        for output in (publisher, request_log, trace):
            if output:
                stack.callback(output.close)
        # Each slow import comes as late as it can, so that it overlaps the child's start-up.
        process = stack.enter_context(closing(EngineProcess()))
        with _insisting_on_signals():
            gc.disable()  # Imports and the tokenizer make many objects, and no cycles to collect.
            from klpm.engine.loading.sources.source import resolve_for_engine

            source = resolve_for_engine(model, options)
            process.send(Load(path=os.fsencode(source.path), options=options))

            from klpm.engine.frontend.description import describe_source

            described = describe_source(source, options)
            tokenizer, weights = described.tokenizer, [tenant.weight for tenant in tenants]
            process.send(
                Start(tokenizer.vocab_size, weights, reports_changes=publisher is not None)
            )
            vocabulary = None
            if tokenizer.vocab_size and described.eos_token_ids:
                vocabulary = partial(tokenizer.vocabulary, described.eos_token_ids)

            from klpm.engine.frontend.frontend import Frontend
            from klpm.server.core.service import Service
            from klpm.server.ipc.engine_client import EngineClient

            for module in ("klpm.server.dialects", "klpm.server.http.server"):
                import_module(module)
            ready = process.wait_until_ready()
            frontend = Frontend(
                tokenizer=tokenizer,
                info=ready.info,
                eos_token_ids=described.eos_token_ids,
                tool_call_parser=server_options.tool_call_parser,
                reasoning_parser=server_options.reasoning_parser or "auto",
                scheduling=options,
                retrieval=described.retrieval,
            )
            service = Service(
                name=server_options.served_model_name or described.name,
                other_names=other_names,
                root=described.name,
                frontend=frontend,
                sampling_defaults=described.sampling_defaults,
                engine=EngineClient(ready.stats, server_options, vocabulary, publisher),
                options=server_options,
                tenants=tenants,
                request_log=request_log,
                trace=trace,
            )
            gc.freeze()
            gc.enable()
        yield service, process


@contextmanager
def _insisting_on_signals() -> Iterator[None]:
    """After SIGINT or SIGTERM, raises KeyboardInterrupt again and again until the block has ended.

    Libraries can swallow one. None is raised inside an import, which could make it another error.
    """
    is_signalled = False

    def interrupt(_number: int, frame: FrameType | None) -> None:
        nonlocal is_signalled
        is_signalled = True
        signal.setitimer(signal.ITIMER_REAL, _INSISTING_SECONDS)  # SIGALRM calls this again.
        files = [each.f_code.co_filename for each, _ in walk_stack(frame)]
        if not any("importlib._bootstrap" in file for file in files):
            raise KeyboardInterrupt

    may_handle = current_thread() is main_thread()
    numbers = (signal.SIGALRM, signal.SIGINT, signal.SIGTERM) if may_handle else ()
    usual = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        if is_signalled:
            signal.setitimer(signal.ITIMER_REAL, 0)
        for number, handler in usual.items():
            signal.signal(number, handler)
    if is_signalled:
        raise KeyboardInterrupt


def _listen(options: ServerOptions) -> socket.socket:
    """Binds the port before the model loads. Early connections wait in the listen queue."""
    family = socket.AF_INET6 if ":" in options.host else socket.AF_INET
    try:
        return socket.create_server((options.host, options.port), family=family, backlog=2048)
    except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded.
        message = str(getattr(error, "strerror", error))
        reason, _, _ = message.partition(" (while")  # The rest repeats the address.
        raise StartupError(f"cannot listen on {options.host}:{options.port}: {reason}") from None


def follow(model: str | None, options: EngineOptions, place: Place, drain_timeout: float) -> None:
    """Runs this rank's share of the model, and no HTTP."""
    _outlast_signals(drain_timeout + 2)
    from klpm.engine.loading.sources.source import resolve_for_engine
    from klpm.engine.parallel.meeting import Meeting
    from klpm.engine.parallel.worker import run_worker
    from klpm.engine.runner.devices import choose_device

    meeting = Meeting(place)
    with meeting.preparing():
        device = choose_device(options.device, place)
        source = resolve_for_engine(model, options)
    meeting.wait(device)
    # The device is settled, so `auto` need not explain its choice a second time.
    settled = replace(options, device="cpu") if device.type == "cpu" else options
    run_worker(source.path, settled, place, meeting.store)


def _outlast_signals(seconds: float) -> None:
    """Delays this process's exit on SIGINT or SIGTERM by `seconds`.

    torchrun signals all ranks at once, and rank 0 needs the others while it drains. A Python
    handler would not run while the main thread waits in a collective, so a thread reads the signal
    from a pipe.
    """
    signalled, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)

    def exit_later() -> None:
        (number,) = os.read(signalled, 1)
        time.sleep(seconds)
        os._exit(128 + number)

    Thread(target=exit_later, daemon=True).start()
