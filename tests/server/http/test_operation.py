"""Overload, limits and access."""

import http.client
import json
import socket
import threading
import time

import pytest

from klpm.engine import limits
from klpm.engine.text.tokenizer.definition import Encoder
from klpm.server.dialects import DIALECTS
from klpm.server.http import bodies
from klpm.server.http import connection as http_connection
from klpm.server.http.app import create_app
from klpm.server.http.middleware import OPEN_ROUTES
from support.server import wait_until

KEY = {"Authorization": "Bearer sesame"}
HUGE_CALL = {"function": {"name": "f", "arguments": str([[]] * 2**18)}}


@pytest.mark.parametrize("limit", [{"max_queued_requests": 2}, {"max_queued_tokens": 25}])
def test_a_full_queue_answers_429_until_there_is_room(api_with, limit):
    api, body = api_with(**limit), {"prompt": [5] * 10, "stream": True}
    first, second = (api.send("/v1/completions", body) for _ in range(2))
    wait_until(lambda: len(api.engine.added) == 2)
    refused = api.send("/v1/completions", body).getresponse()
    assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
    first.close()
    wait_until(lambda: api.engine.aborted)
    assert api.call("/v1/completions", body | {"n": 3})[0] == 400  # It could never fit.
    assert api.send("/v1/completions", body).getresponse().status == 200
    second.close()


@pytest.mark.parametrize(
    ("path", "body", "status", "named"),
    [
        ("/v1/completions", b'{"user": ' + b"[" * 64 + b"]" * 64 + b"}", 400, "64 levels"),
        ("/v1/completions", b"[" + b"[]," * 2**17 + b"0]", 400, "lists and objects"),
        ("/v1/completions", b"[" + b"0," * 2**21 + b"0,0]", 400, "values"),
        ("/v1/completions", b"{" + b'"a":0,' * 2**17 + b'"a":0}', 400, "keys"),
        (
            "/v1/chat/completions",
            {"messages": [{"role": "assistant", "tool_calls": [HUGE_CALL]}]},
            400,
            "arguments",
        ),
        ("/tokenize", {"prompt": "1" * 300_000}, 400, "262144"),
        (
            "/tokenize",
            {"prompt": "a", "chat_template_kwargs": {"a": 1}},
            400,
            "chat_template_kwargs",
        ),
        ("/v1/completions", {"prompt": ["a"] * 9, "n": 128}, 400, "1152 choices"),
        ("/v1/chat/completions", {"messages": [{"role": "user"}] * 10_001}, 400, "messages"),
        ("/v1/score", {"query": "a", "items": ["b"] * 1025, "label_token_ids": [1]}, 400, "items"),
        (
            "/v1/score",
            {"query": "a" * 40_000, "items": ["b"] * 1000, "label_token_ids": [1]},
            400,
            "items",
        ),
        ("/v1/score", {"query": "a", "items": [[1]], "label_token_ids": [1]}, 400, "items"),
        (
            "/v1/score",
            {"query": "a", "items": ["b"], "label_token_ids": [-1]},
            400,
            "label_token_ids",
        ),
        ("/detokenize", {"tokens": [10**6]}, 400, "tokens"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits_are_refused_by_name_before_any_work(api, path, body, status, named):
    got, reply = api.call(path, body)
    assert (got, named in reply["error"]["message"], api.engine.added) == (status, True, {})


def test_the_limit_on_logprobs(own_api):
    body = {"prompt": "a", "n": 128, "logprobs": 20, "max_tokens": 2000}
    assert own_api.call("/v1/completions", body)[1]["error"]["param"] == "logprobs"


def test_brackets_inside_strings_are_not_nesting(api):
    assert api.call("/v1/completions", {"prompt": "x", "user": '\\"[{' * 100 + "\\"})[0] == 200


@pytest.mark.parametrize("announced", [True, False])
def test_a_body_over_the_limit(api, monkeypatch, announced):
    monkeypatch.setattr(limits, "MAX_BODY_BYTES", 1000)
    body = json.dumps({"prompt": "x" * 1000}).encode()
    assert api.call("/v1/completions", body if announced else iter([body]))[0] == 413


def send_all_but_the_last_byte(api, body):
    connection = http.client.HTTPConnection("127.0.0.1", api.port, timeout=30)
    headers = {"Content-Type": "application/json", "Content-Length": str(len(body))}
    connection.request("POST", "/v1/completions", body[:-1], headers)
    return connection


def test_a_body_that_never_arrives_gets_408(api, monkeypatch):
    monkeypatch.setattr(bodies, "_READ_SECONDS", 0.05)
    status, reply = api.read(send_all_but_the_last_byte(api, b'{"prompt": "x"}'))
    assert (status, reply["error"]["message"]) == (408, "the body did not arrive within 0.05 s")
    assert not api.engine.added


def test_a_late_event_loop_is_not_a_slow_client(api, monkeypatch):
    monkeypatch.setattr(http_connection, "_HEAD_SECONDS", 1)
    monkeypatch.setattr(bodies, "_READ_SECONDS", 1)
    request = b"POST /tokenize HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}"
    resumed = threading.Event()

    def pause(loop):
        time.sleep(2)
        loop.call_later(0.01, resumed.set)  # After the timers that came due in the pause.

    cuts = (10, -1)  # In the head, and in the body.
    clients = {cut: socket.create_connection(("127.0.0.1", api.port), timeout=30) for cut in cuts}
    for cut, client in clients.items():
        client.sendall(request[:cut])
    api.call("/health")  # By now the server has read the first parts.
    loop = api.server._service.engine._loop
    loop.call_soon_threadsafe(pause, loop)
    assert resumed.wait(30)
    for cut, client in clients.items():
        with client, http.client.HTTPResponse(client) as response:
            client.sendall(request[cut:])
            response.begin()
            assert b"give either prompt or messages" in response.read()


def test_large_bodies_together_are_limited_and_small_ones_go_on(api, monkeypatch):
    large = json.dumps({"prompt": "x", "user": "u" * 2000}).encode()
    monkeypatch.setattr(bodies, "LARGE_BODY_BYTES", 1000)
    monkeypatch.setattr(bodies, "_ALL_BODIES_BYTES", len(large))
    state = api.server.app.state
    unfinished = send_all_but_the_last_byte(api, large)
    wait_until(lambda: state.all_body_bytes == len(large) - 1)

    refused = api.send("/v1/completions", large).getresponse()
    assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
    assert json.load(refused)["error"]["code"] == "overloaded"
    assert api.call("/v1/completions", {"prompt": "x"})[0] == 200

    unfinished.send(large[-1:])
    assert api.read(unfinished)[0] == 200
    assert api.call("/v1/completions", large)[0] == 200
    assert state.all_body_bytes == 0


def test_a_huge_prompt_is_not_read_to_its_end_and_holds_nobody_up(api, monkeypatch):
    ids, read, others_served = Encoder.encode, [], threading.Event()

    def slow_for_long_text(self, text, add_special_tokens):
        if len(text) > 1000:
            read.append(len(text))
            assert others_served.wait(60)
        return ids(self, text, add_special_tokens=add_special_tokens)

    monkeypatch.setattr(Encoder, "encode", slow_for_long_text)
    body = {"messages": [{"role": "user", "content": "word " * 1_000_000}]}
    huge = [api.send("/v1/chat/completions", body) for _ in range(8)]
    wait_until(lambda: len(read) == 4)
    assert api.call("/health")[0] == api.call("/v1/completions", {"prompt": "x"})[0] == 200
    others_served.set()
    assert {api.read(connection)[0] for connection in huge} == {400} and max(read) < 10_000


def test_the_key_guards_every_route_but_the_listed_ones(api_with):
    api = api_with(api_key="sesame")
    api.say("Hello")
    paths = [route.path for route in create_app(api.server._service, DIALECTS).routes]
    for path in [
        *paths,
        "/nothing",
        "//health",
        "/health/",
        "/x/../health",
        "/health/../v1/models",
    ]:
        for headers in ({}, {"Authorization": "Bearer sésame"}, {"Host": "x/health?"}):
            for body in (None, {}):
                status = api.send(path, body, headers).getresponse().status
                assert (status == 401) == (path not in OPEN_ROUTES), path
    assert api.read(api.send("/v1/completions", {"prompt": "x"}, KEY))[0] == 200


def test_a_disconnect_is_seen_through_the_middleware(api_with):
    api = api_with(api_key="sesame")
    connection = api.send("/v1/completions", {"prompt": "x", "n": 3}, KEY)
    wait_until(lambda: len(api.engine.added) == 3)
    connection.close()
    wait_until(lambda: len(api.engine.aborted) == 3)


def test_an_idle_engine_is_healthy_and_a_stuck_one_is_not(api_with):
    api = api_with(stall_timeout=0.3)
    time.sleep(1)
    assert api.call("/health")[0] == 200
    status, reply = api.call("/v1/completions", {"prompt": "x"})  # The script has no token for it.
    assert (status, reply["error"]["message"]) == (503, "the engine made no progress for 0.3 s")
    assert api.call("/health")[0] == 503
