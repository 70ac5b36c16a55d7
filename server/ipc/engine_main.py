"""The engine process. It takes commands from a socket and steps for as long as there is work."""

import gc
import os
import signal
import socket
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from threading import Thread
from typing import TYPE_CHECKING, NoReturn

from klpm.engine.cache.journal import PageJournal
from klpm.engine.errors import StartupError
from klpm.engine.heap import trim_heap
from klpm.engine.loading.gguf.preload import Preload, start_preload
from klpm.server.ipc.wire import Commands, Load, Ready, Refused, Start, Update, pack, receive
from klpm.server.logs import log_to_stderr

if TYPE_CHECKING:
    from klpm.engine.engine import Engine

_IMPORT_SWITCH_SECONDS = 0.0002
"""The GIL's switch interval during imports. The preload needs the GIL often, and the default
would make it wait 5 ms each time."""
_STORING_SECONDS = 0.05
"""How often an otherwise idle engine checks for finished disk writes."""
_MAX_CAUSE_LENGTH = 500
"""Short enough to fit in a pipe that nobody reads yet."""


def run(engine: "Engine", sock: socket.socket, reports_changes: bool = False) -> None:
    """Applies commands and steps the engine, until the other end closes the socket."""
    inbox: SimpleQueue[Commands | None] = SimpleQueue()
    Thread(target=_read_commands, args=(sock, inbox), daemon=True).start()
    journal = PageJournal(engine.scheduler.cache) if reports_changes else None
    while True:
        for commands in _arrived(inbox, engine):
            if commands is None:
                return
            _apply(commands, engine)
        events = engine.step() if engine.has_work or engine.is_storing else []
        changes = journal.take() if journal else []
        sock.sendall(pack(Update(events=events, stats=engine.stats(), changes=changes)))


def _arrived(inbox: SimpleQueue[Commands | None], engine: "Engine") -> list[Commands | None]:
    """Returns the commands that have arrived. Waits for one only if the engine is idle."""
    batches = []
    if not engine.has_work:
        with suppress(Empty):
            batches.append(inbox.get(timeout=_STORING_SECONDS if engine.is_storing else None))
    return batches + [inbox.get() for _ in range(inbox.qsize())]


def _apply(commands: Commands, engine: "Engine") -> None:
    if commands.vocabulary:
        with suppress(ValueError):  # Then requests with a grammar fail, and say why.
            engine.matchers.learn(commands.vocabulary)
        commands.vocabulary = None  # Frees megabytes: an idle loop keeps its last commands.
    if commands.reset_prefix_cache:
        engine.reset_prefix_cache()
    for submission in commands.add:
        engine.add(submission)
    for request_id in commands.abort:
        engine.abort(request_id)


def _read_commands(sock: socket.socket, inbox: SimpleQueue[Commands | None]) -> None:
    try:
        with suppress(ConnectionError):
            while True:
                inbox.put(receive(sock, Commands))
    finally:
        inbox.put(None)


def _receive_load(sock: socket.socket) -> tuple[Load, Preload | None]:
    load: Load = receive(sock, Load)
    return load, start_preload(os.fsdecode(load.path), load.options)


def _start_engine(sock: socket.socket, cause_pipe: int) -> tuple["Engine", Start]:
    """Builds the engine. The weights load during the import of torch, which is slow."""
    usual_interval = sys.getswitchinterval()
    sys.setswitchinterval(_IMPORT_SWITCH_SECONDS)
    gc.disable()  # Importing torch makes many objects and no garbage.
    pool = ThreadPoolExecutor(1)
    loading = pool.submit(_receive_load, sock)
    pool.shutdown(wait=False)
    from klpm.engine.engine import Engine
    from klpm.engine.parallel.group import waiting_for_heartbeat

    gc.freeze()
    gc.enable()
    sys.setswitchinterval(usual_interval)
    load, preload = loading.result()
    start: Start = receive(sock, Start)
    path = os.fsdecode(load.path)
    on_rank_lost = partial(_exit_with_cause, cause_pipe)
    with waiting_for_heartbeat():
        engine = Engine(
            path,
            load.options,
            start.text_vocab_size,
            on_rank_lost,
            preload,
            tenant_weights=start.tenant_weights,
        )
        engine.touch_states()
    return engine, start


def _exit_with_cause(cause_pipe: int, cause: str) -> NoReturn:
    """Ends the process from any thread, and leaves the cause for the HTTP process to print."""
    line = " ".join(cause.split())[:_MAX_CAUSE_LENGTH] + "\n"
    with suppress(BrokenPipeError):
        os.write(cause_pipe, line.encode(errors="backslashreplace"))
    os._exit(1)  # An orderly exit would wait for threads and ranks that may be stuck.


def main(sock: socket.socket, cause_pipe: int) -> None:
    log_to_stderr()
    try:
        engine, start = _start_engine(sock, cause_pipe)
    except StartupError as error:
        # The message can hold a file name that is not valid UTF-8.
        reason = str(error).encode(errors="backslashreplace").decode()
        sock.sendall(pack(Refused(reason=reason)))
        return
    from klpm.engine.parallel.group import waiting_for_heartbeat  # By now torch is loaded.

    trim_heap()
    with suppress(ConnectionError), waiting_for_heartbeat():
        sock.sendall(pack(Ready(info=engine.info, stats=engine.stats())))
        run(engine, sock, start.reports_changes)
    flush_seconds = sys.stdin.buffer.readline()  # See EngineProcess.close.
    if not flush_seconds:
        os._exit(1)  # The HTTP process died. The other ranks notice that we are gone, and fail too.
    with waiting_for_heartbeat():
        engine.close(float(flush_seconds))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Dies by the signal, without a traceback.
    socket_fd, cause_fd = map(int, sys.argv[1:])
    os.set_inheritable(cause_fd, False)  # So that the pipe closes when this process ends.
    try:
        main(socket.socket(fileno=socket_fd), cause_fd)
    except ConnectionError:
        pass
    except BaseException as error:
        traceback.print_exc()
        _exit_with_cause(cause_fd, f"the engine failed ({type(error).__name__}: {error})")
