"""Starts the engine process and makes sure that it ends."""

import logging
import os
import socket
import subprocess
import sys
from contextlib import suppress

from klpm.engine.errors import StartupError
from klpm.server.ipc.wire import Load, Ready, Refused, Start, pack, receive

logger = logging.getLogger("klpm")

_EXIT_SECONDS = 5


class EngineProcess:
    def __init__(self) -> None:
        self.socket, theirs = socket.socketpair()
        self.flush_seconds = 0.0
        """How long `close` gives the engine to finish writing its disk cache."""
        self._ready = False
        cause_out, cause_in = os.pipe()
        self._cause_pipe = os.fdopen(cause_out, errors="replace")
        """A failing engine writes one line here. Its socket may be in the middle of a message."""
        with theirs, os.fdopen(cause_in, "wb"):
            fds = [theirs.fileno(), cause_in]
            # -P keeps files in the working directory from shadowing the modules we import.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "klpm.server.ipc.engine_main", *map(str, fds)],
                stdin=subprocess.PIPE,
                bufsize=0,
                pass_fds=fds,
                process_group=0,  # Ctrl-C and torchrun signal a group. We decide when this ends.
            )

    def send(self, message: Load | Start) -> None:
        try:
            self.socket.sendall(pack(message))
        except ConnectionError:
            pass  # wait_until_ready reports it.
        except (OverflowError, UnicodeError):
            raise StartupError("options must be UTF-8 text, or integers of 64 bits") from None

    def wait_until_ready(self) -> Ready:
        try:
            answer = receive(self.socket, Ready | Refused)
        except ConnectionError:
            raise StartupError(f"{self.describe_exit()} while loading the model") from None
        if isinstance(answer, Refused):
            raise StartupError(answer.reason)
        self._ready = True
        return answer

    def describe_exit(self) -> str:
        """Waits for a process that has closed its socket, and says how it ended."""
        code = self._wait(_EXIT_SECONDS)
        if cause := self._take_cause():
            return cause
        if code < 0:
            return f"the engine process was killed by signal {-code}"
        return f"the engine process exited with status {code}"

    def close(self) -> None:
        assert self._process.stdin is not None
        # This line also tells the engine that the socket closes on purpose: we did not die.
        with suppress(BrokenPipeError), self._process.stdin as pipe:
            pipe.write(b"%f\n" % self.flush_seconds)
        self.socket.close()
        # While it loads, the engine does not watch its socket and has nothing to clean up.
        self._wait(self.flush_seconds + _EXIT_SECONDS if self._ready else 0)
        with self._cause_pipe:
            if cause := self._take_cause():
                logger.error("While stopping, %s", cause)

    def _take_cause(self) -> str:
        """Returns, once, the first cause that a thread of the ended process gave, if any did."""
        cause, _, _ = self._cause_pipe.read().partition("\n")
        return cause

    def _wait(self, seconds: float) -> int:
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(seconds)
        finally:
            self._process.kill()
        return self._process.wait()
