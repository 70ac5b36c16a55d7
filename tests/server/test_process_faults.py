"""Faults injected into real processes."""

import http.client
import json
import os
import resource
import shutil
import signal
import subprocess
import urllib.error

import psutil
import pytest
from e2e.soak import STATE_GIB, save_model, soak
from e2e.soak_requests import ROUTES

from support.families import FAMILY_SHAPES
from support.models import edit_json, save_tiny_llama
from support.server import SERVE, running_server, wait_until

STREAM = {"prompt": "secret words", "ignore_eos": True, "stream": True}
BREAK_THE_ENGINE = """
import sys

def refuse_torch(event, arguments):
    if event == "import" and arguments[0] == "torch":
        raise OSError("no\\nluck")

sys.addaudithook(refuse_torch)
"""
MISHANDLE_A_SIGNAL = """
import signal, sys

def mishandle(event, arguments):
    if "--port" in sys.argv and event == {event!r} and str(arguments[0]).endswith({target!r}):
        sys.argv.remove("--port")  # So that this happens once.
        try:
            signal.raise_signal(signal.{name})
        except KeyboardInterrupt:
            {reaction}

sys.addaudithook(mishandle)
"""


@pytest.fixture(scope="module")
def long_model(tmp_path_factory):
    return save_tiny_llama(tmp_path_factory.mktemp("long"), max_position_embeddings=2**17)


def last_event(stream):
    *_, event, done, _ = stream.read().split(b"\n\n")
    assert done == b"data: [DONE]"
    return json.loads(event.removeprefix(b"data: "))


def test_a_frozen_engine_fails_health_and_requests_and_the_process(long_model):
    with running_server(long_model, "--stall-timeout", 3) as server:
        (engine,) = psutil.Process(server.process.pid).children()
        with server.open("/v1/completions", STREAM | {"max_tokens": 100_000}) as stream:
            engine.suspend()
            assert "no progress" in last_event(stream)["error"]["message"]
        with pytest.raises(urllib.error.HTTPError, match="503"):
            server.health()
        assert server.process.wait(30) == 1
    assert not engine.is_running() and "no progress" in server.log[-1]


def test_sigterm_drains_up_to_a_deadline_and_logs_no_secret(long_model, monkeypatch):
    monkeypatch.setenv("KLPM_API_KEY", "secret-key")
    with running_server(long_model, "--drain-timeout", 4) as server:
        with pytest.raises(urllib.error.HTTPError, match="401"):
            server.open("/v1/completions", STREAM)
        (engine,) = psutil.Process(server.process.pid).children()
        unfinished = http.client.HTTPConnection(server.url.removeprefix("http://"))
        headers = {"Content-Length": "2", "Authorization": "Bearer secret-key"}
        unfinished.request("POST", "/v1/completions", b"{", headers)
        engine.suspend()  # So that both requests are still open when the signal comes.
        short, endless = (
            server.open("/v1/completions", STREAM | {"max_tokens": count}, "secret-key")
            for count in (100, 100_000)
        )
        server.process.terminate()
        engine.resume()
        assert last_event(short)["choices"][0]["finish_reason"] == "length"
        assert last_event(endless)["error"]["message"] == "the server is shutting down"
        assert server.process.wait(30) == 0
    assert not engine.is_running() and "secret" not in "".join(server.log)
    assert "Traceback" not in "".join(server.log)
    assert "Stopping on SIGTERM: cut off 1 connection" in server.log[-1]
    unfinished.close()


def test_ctrl_c_while_loading_leaves_nothing_behind(tiny_model):
    with subprocess.Popen([*SERVE, tiny_model, "--port", "0"], stderr=subprocess.PIPE) as process:
        wait_until(children := psutil.Process(process.pid).children)
        (engine,) = children()
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
    wait_until(lambda: not engine.is_running())  # It has ended, but init may have to reap it.


@pytest.mark.parametrize(
    ("name", "event", "target", "reaction"),
    [
        ("SIGINT", "import", "loading.config", "raise TypeError"),
        ("SIGTERM", "open", "/config.json", "pass"),
    ],
)
def test_no_library_can_lose_a_signal_at_start(
    tiny_model, tmp_path, monkeypatch, name, event, target, reaction
):
    code = MISHANDLE_A_SIGNAL.format(name=name, event=event, target=target, reaction=reaction)
    (tmp_path / "sitecustomize.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    result = subprocess.run([*SERVE, tiny_model, "--port", "0"], capture_output=True, timeout=60)
    assert result.returncode == 0 and b"Traceback" not in result.stderr


def test_an_exception_in_the_engine_is_named_in_the_last_line(tiny_model, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(BREAK_THE_ENGINE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    command = [*SERVE, tiny_model, "--port", "0"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    cause = "the engine failed (OSError: no luck) while loading the model"
    assert (result.returncode, result.stderr.splitlines()[-1]) == (1, f"klpm: error: {cause}")


def test_too_little_memory_is_one_line(tiny_model, tmp_path):
    shutil.copy(tiny_model / "config.json", tmp_path)
    edit_json(tmp_path / "config.json", intermediate_size=2**23)
    result = subprocess.run(
        [*SERVE, tmp_path, "--load-format", "dummy", "--port", "0", "--device", "cpu"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (6 << 30,) * 2),
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "not enough memory for the weights" in line


def test_a_short_soak_of_a_hybrid_model_with_few_states(tmp_path):
    model = save_model(tmp_path, **FAMILY_SHAPES["qwen3.5-moe"])
    assert soak(model, 240, 40, "--state-cache-gib", 12 * STATE_GIB)["greedy 200"]


def test_a_short_soak(tmp_path):
    outcomes = soak(save_model(tmp_path), 600, 60)
    assert all(outcomes[name] for name in ("greedy 200", "bad 400", "leave", *ROUTES))
