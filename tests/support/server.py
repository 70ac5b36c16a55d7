"""A real `klpm serve` on loopback."""

import json
import re
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Thread

SERVE = (sys.executable, "-m", "klpm.scripts.serve")


@dataclass
class Server:
    url: str
    process: subprocess.Popen[str]
    log: list[str]
    """The lines of stderr so far; all of them once the context has ended."""

    def health(self) -> dict:
        with urllib.request.urlopen(f"{self.url}/health", timeout=30) as response:
            return json.load(response)

    def open(self, path: str, body: dict, key: str = "none"):
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {key}"}
        request = urllib.request.Request(self.url + path, json.dumps(body).encode(), headers)
        return urllib.request.urlopen(request, timeout=120)

    def post(self, path: str, body: dict) -> dict:
        with self.open(path, body) as response:
            return json.load(response)


@contextmanager
def running_server(*arguments: str | Path, launcher=SERVE, stdout=None, port=0) -> Iterator[Server]:
    """Takes the arguments of `klpm serve` and picks a free port."""
    command = [*launcher, *map(str, arguments), "--port", str(port)]
    with subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, text=True) as process:
        log: list[str] = []
        reader = Thread(target=log.extend, args=(process.stderr,), daemon=True)
        try:
            for line in process.stderr:
                log.append(line)
                if ready := re.search(r"Serving .* at (http://\S+)", line):
                    break
            else:
                raise RuntimeError("the server did not start:\n" + "".join(log))
            reader.start()
            yield Server(ready[1], process, log)
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()
            if reader.is_alive():
                reader.join(30)


def wait_until(condition: Callable[[], object], seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
