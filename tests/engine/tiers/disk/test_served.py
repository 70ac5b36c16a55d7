"""The disk cache of a real server."""

import socket
from urllib.parse import urlsplit

from support.server import running_server, wait_until
from support.stored import OPTIONS, PROMPT, STORED, ask_once, page_files

GATED_DISK = """
import os, time

def rename(source, target, real=os.rename):
    while str(source).endswith(".partial") and os.path.exists({gate!r}):
        time.sleep(0.01)
    if str(source).endswith(".partial"):
        time.sleep(0.15)
    real(source, target)

os.rename = rename
"""


def is_listening(server):
    address = urlsplit(server.url)
    with socket.socket() as probe:
        return probe.connect_ex((address.hostname, address.port)) == 0


def test_a_reset_clears_and_sigterm_flushes(tiny_model, tmp_path, cache, reply, monkeypatch):
    gate = tmp_path / "gate"
    (tmp_path / "sitecustomize.py").write_text(GATED_DISK.format(gate=str(gate)))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    ask_once(tiny_model, cache, dtype="float16")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    # Under so small a cap, each page gets a file, so most are still queued at the signal.
    flags += ["--kv-disk-cache", cache, "--kv-disk-cache-gib=0.0001", "--drain-timeout=25"]
    with running_server(tiny_model, *flags) as server:
        server.post("/v1/completions", {"prompt": PROMPT[:17], "max_tokens": 1})
        wait_until(lambda: len(page_files(cache)) == 2)
        server.post("/reset_prefix_cache", {})
        wait_until(lambda: not page_files(cache))

        gate.touch()
        server.post("/v1/completions", {"prompt": PROMPT, "max_tokens": 1})
        server.process.terminate()
        wait_until(lambda: not is_listening(server))
        assert not page_files(cache)
        gate.unlink()
        server.process.wait(30)
    assert ask_once(tiny_model, cache) == (reply, STORED)
