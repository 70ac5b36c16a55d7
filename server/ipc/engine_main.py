"""The engine process. It takes commands from a socket and steps for as long as there is work."""

import gc
import os
import socket
import sys
import traceback
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import TYPE_CHECKING

from klpm.engine.errors import StartupError
from klpm.server.ipc.wire import Commands, Ready, Refused, Start, Update, pack, receive
from klpm.server.logs import log_to_stderr

if TYPE_CHECKING:
    from klpm.engine.engine import Engine


def run(engine: "Engine", sock: socket.socket) -> None:
    """Returns when the other end closes the socket."""
    inbox: SimpleQueue[Commands | None] = SimpleQueue()
    Thread(target=_read_commands, args=(sock, inbox), daemon=True).start()
    while True:
        # An idle engine blocks here. A busy one takes only what has already arrived.
        if not engine.has_work or not inbox.empty():
            batches = [inbox.get()]
            batches += [inbox.get() for _ in range(inbox.qsize())]
            for commands in batches:
                if commands is None:
                    return
                _apply(commands, engine)
        events = engine.step() if engine.has_work else []
        sock.sendall(pack(Update(events=events, stats=engine.stats())))


def _apply(commands: Commands, engine: "Engine") -> None:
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


def main(sock: socket.socket) -> None:
    log_to_stderr()
    gc.disable()  # Importing torch makes many objects and no garbage.
    from klpm.engine.engine import Engine  # Slow, so it overlaps the wait for Start.
    from klpm.engine.parallel.worker import exit_because_a_rank_is_lost

    gc.freeze()
    gc.enable()
    start: Start = receive(sock, Start)
    try:
        path = os.fsdecode(start.path)
        engine = Engine(path, start.options, start.text_vocab_size, exit_because_a_rank_is_lost)
    except StartupError as error:
        # The message can hold a file name that is not valid UTF-8.
        reason = str(error).encode(errors="backslashreplace").decode()
        sock.sendall(pack(Refused(reason=reason)))
        return
    if start.vocabulary:
        with suppress(ValueError):  # Then requests with a grammar fail, and say why.
            engine.matchers.learn(start.vocabulary)
    with suppress(ConnectionError):
        sock.sendall(pack(Ready(info=engine.info, stats=engine.stats())))
        run(engine, sock)
    closed_on_purpose = sys.stdin.buffer.read(1)  # See EngineProcess.close.
    if not closed_on_purpose:
        os._exit(1)  # The HTTP process died. The other ranks notice that we are gone, and fail too.
    engine.close()


if __name__ == "__main__":
    try:
        main(socket.socket(fileno=int(sys.argv[1])))
    except ConnectionError:
        pass
    except BaseException:
        traceback.print_exc()
        os._exit(1)  # An orderly exit would wait for threads and ranks that may be stuck.
