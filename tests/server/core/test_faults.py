import logging
import signal
import socket
import threading
from unittest.mock import Mock

import openai
import pytest

from klpm.engine.text.replies.reply import Reply
from klpm.server.core.service import Service
from support.server import wait_until

# The client warns whenever /v1/completions is used.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("pieces", [[], ["Hello"]], ids=["before the first token", "after it"])
def test_disconnect_aborts(api, pieces, stream):
    api.say(*pieces, end=False)
    connection = api.send("/v1/completions", {"prompt": "x", "stream": stream})
    wait_until(lambda: api.call("/health")[1]["running"] == 1 and api.engine.added)
    connection.close()
    wait_until(lambda: api.call("/health")[1]["running"] == 0)
    assert api.engine.aborted == [api.engine.last.request_id]


@pytest.mark.parametrize("stream", [False, True])
def test_request_that_fails_in_the_engine(api, stream):
    api.engine.reset([100, "out of luck"])
    with pytest.raises(openai.APIError, match="out of luck"):
        list(api.client.completions.create(model="scripted", prompt="x", stream=stream))
    assert api.call("/health")[0] == 200


def test_detokenizer_fault_ends_only_its_request(api, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Reply, "feed", lambda self, event: 1 / 0)
        assert api.call("/v1/completions", {"prompt": "x"})[0] == 500
    assert api.call("/v1/completions", {"prompt": "x"})[0] == 200


def test_slow_reader_gets_merged_deltas_and_holds_nobody_up(own_api):
    api, count = own_api, 20_000
    api.listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    api.say(" a" * count, end=False)
    slow = api.send("/v1/completions", {"prompt": "x", "stream": True, "max_tokens": count})
    wait_until(lambda: api.engine.added and not api.engine.positions)
    _, reply = api.call("/v1/completions", {"prompt": "x", "max_tokens": 2})
    assert reply["choices"][0]["text"] == " a a"
    texts = [chunk["choices"][0]["text"] for chunk in api.read(slow)[1]]
    assert "".join(texts) == " a" * count
    assert len(texts) < count / 4


def test_lost_engine_fails_open_requests_and_health(own_api, monkeypatch):
    api = own_api
    waiting = [api.send("/v1/completions", {"prompt": "x", "stream": s}) for s in (False, True)]
    wait_until(lambda: len(api.engine.added) == 2)
    # The server would stop listening before the test could ask for its health.
    monkeypatch.setattr(api.server._service.engine, "on_lost", None)
    api.engine_socket.shutdown(socket.SHUT_RDWR)
    (status, reply), (_, chunks) = map(api.read, waiting)
    assert status == 503 and chunks == [reply]
    assert api.call("/health") == (503, reply)
    assert api.call("/v1/completions", {"prompt": "x", "stream": True}) == (503, reply)


def test_shutdown_ends_requests_that_outlast_the_deadline(own_api):
    connection = own_api.send("/v1/completions", {"prompt": "x"})
    wait_until(lambda: own_api.engine.added)
    own_api.server.should_exit = True
    status, reply = own_api.read(connection)
    assert (status, reply["error"]["message"]) == (503, "the server is shutting down")
    assert not own_api.server.engine_lost


@pytest.mark.parametrize(("signals", "drain"), [(1, 0.2), (2, 100)], ids=["once", "twice"])
def test_ctrl_c_cuts_off_stuck_requests_with_one_line(api_with, monkeypatch, signals, drain):
    api, log = api_with(drain_timeout=drain), Mock()
    monkeypatch.setattr(logging.getLogger("uvicorn.error"), "error", log.error)
    monkeypatch.setattr(logging.getLogger("klpm"), "warning", log.warning)
    api.listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    api.say("Hello", end=False)
    flood = {"prompt": [500] * 4000, "n": 64, "return_token_ids": True, "stream": True}
    never_reads = api.send("/v1/completions", flood)
    wait_until(lambda: len(api.engine.added) == 64 and not api.engine.has_work)

    tokenizing, release = threading.Event(), threading.Event()
    monkeypatch.setattr(Service, "prepare", lambda *_: tokenizing.set() or release.wait(30))
    never_prepared = api.send("/v1/completions", {"prompt": "x"})
    assert tokenizing.wait(30)

    for _ in range(signals):
        api.server.handle_exit(signal.SIGINT, None)
    wait_until(lambda: not api.server.server_state.tasks)
    release.set()
    with pytest.raises(ConnectionError):
        never_prepared.getresponse()
    never_reads.close()
    line = "Stopping on SIGINT: cut off 2 connection(s) that outlasted the drain"
    assert log.mock_calls == [("warning", (line,), {})]
