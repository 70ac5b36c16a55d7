"""HTTP as proxies, probes, browsers and other languages' clients use it, on raw sockets."""

import gzip
import http.client
import json
import random
import socket
from contextlib import contextmanager

import anthropic
import openai
import pytest

from klpm.server.http import connection, exchange
from support.server import wait_until

BODY = b'{"prompt": "x"}'
STREAM = b'{"prompt": "x", "stream": true}'
H2C = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAEAAEAA")
SITE = "https://app.example"


def request(*headers, body=BODY, line="POST /v1/completions HTTP/1.1", chunked=False):
    framing = "Transfer-Encoding: chunked" if chunked else f"Content-Length: {len(body)}"
    if chunked:
        body = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in (body[:4], body[4:], b""))
    return "\r\n".join([line, "Host: klpm.test", *headers, framing, "", ""]).encode() + body


@contextmanager
def connected(api):
    with socket.create_connection(("127.0.0.1", api.port), timeout=30) as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with sock.makefile("rb") as reader:
            yield sock, reader


def read_head(reader):
    return int(reader.readline().split()[1]), http.client.parse_headers(reader)


def read_reply(reader):
    status, headers = read_head(reader)
    return status, headers, reader.read(int(headers["content-length"]))


def ask(api, data):
    with connected(api) as (sock, reader):
        sock.sendall(data)
        return read_reply(reader)


def text_of(reply):
    status, _, body = reply
    assert status == 200, body
    return json.loads(body)["choices"][0]["text"]


def test_offers_to_upgrade_are_declined_however_requests_are_cut_and_joined(api):
    rng = random.Random(0)
    offers = [H2C, ("Connection: upgrade", "Upgrade: websocket"), ("Upgrade: TLS/1.2",), ()]
    with connected(api) as (sock, reader):
        for _ in range(25):
            lengths = [rng.randint(1, 9) for _ in range(rng.randint(1, 3))]
            bodies = [json.dumps({"prompt": [5] * length}).encode() for length in lengths]
            data = b"".join(
                request(*rng.choice(offers), body=body, chunked=rng.random() < 0.5)
                for body in bodies
            )
            while data:
                cut = rng.randint(1, 300)
                sock.sendall(data[:cut])
                data = data[cut:]
                api.call("/version")  # So that the server reads this piece by itself.
            for length in lengths:
                assert json.loads(read_reply(reader)[2])["usage"]["prompt_tokens"] == length


@pytest.mark.parametrize("offer", [(), H2C])
def test_expect_100_continue(api, offer):
    with connected(api) as (sock, reader):
        sock.sendall(request("Expect: 100-continue", *offer).removesuffix(BODY))
        assert read_head(reader)[0] == 100
        sock.sendall(BODY)
        assert text_of(read_reply(reader)) == "Hello there"


@pytest.mark.parametrize(
    "data",
    [
        request(),
        request("Content-Type: application/x-www-form-urlencoded"),
        request("Content-Type: text/plain; charset=ISO-8859-1"),
        request("Content-Type: Application/JSON;charset=UTF-8"),
        request("Content-Encoding: identity"),
        request("Connection: close, Upgrade", "Upgrade: h2c"),
        request(body=b"\xef\xbb\xbf" + BODY),
        request(line="POST /v1/completions/?api-version=1 HTTP/1.1"),
        request(line="POST http://klpm.test/v1/completions HTTP/1.1"),
        request("Expect: 100-continue", line="POST /v1/completions HTTP/1.0"),
    ],
    ids=range(10),
)
def test_these_are_served(api, data):
    assert text_of(ask(api, data)) == "Hello there"


@pytest.mark.parametrize(
    ("data", "status", "named"),
    [
        (request("Content-Encoding: gzip", body=gzip.compress(BODY, mtime=0)), 415, b"gzip"),
        (request(body='{"prompt": "é"}'.encode("latin-1")), 400, b"UTF-8"),
        (request(body=BODY.decode().encode("utf-16")), 400, b"UTF-8"),
        (request(line="CONNECT /health HTTP/1.1", body=b""), 400, b"CONNECT"),
        (request(*H2C, "Content-Length: 3", chunked=True), 400, b"Content-Length"),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400, b"HTTP/1.1"),
    ],
    ids=range(6),
)
def test_these_are_refused_by_name(api, data, status, named):
    got, _, body = ask(api, data)
    assert (got, named in body, api.engine.added) == (status, True, {}), body


def test_head_has_the_headers_of_get_and_no_body(api):
    with connected(api) as (sock, reader):
        sock.sendall(b"HEAD /health HTTP/1.1\r\n\r\nGET /health HTTP/1.1\r\n\r\n")
        status, headers = read_head(reader)
        assert (status, int(headers["content-length"])) == (200, len(read_reply(reader)[2]))


def test_a_stream_as_nginx_asks_for_it(api):
    with connected(api) as (sock, reader):
        sock.sendall(request(line="POST /v1/completions HTTP/1.0", body=STREAM))
        _, headers = read_head(reader)
        *events, done, rest = reader.read().split(b"\n\n")
    assert (headers["x-accel-buffering"], headers["transfer-encoding"]) == ("no", None)
    chunks = [json.loads(event.removeprefix(b"data: ")) for event in events]
    assert "".join(chunk["choices"][0]["text"] for chunk in chunks) == "Hello there"
    assert (done, rest) == (b"data: [DONE]", b"")


def test_slow_headers_get_408_and_a_silent_connection_is_closed(api, monkeypatch):
    with connected(api) as (sock, reader):
        sock.sendall(request())
        read_reply(reader)
        monkeypatch.setattr(connection, "_HEAD_SECONDS", 0.05)
        sock.sendall(b"POST /v1/completions HTTP/1.1\r\nHost")
        status, _, body = read_reply(reader)
        assert (status, body) == (408, b"the headers did not arrive within 0.05 s")
        assert reader.read() == b""
    with connected(api) as (_, reader):
        assert reader.read() == b""


def test_endless_headers_get_431(api, monkeypatch):
    monkeypatch.setattr(connection, "_MAX_HEAD_BYTES", 100)
    with connected(api) as (sock, reader):
        sock.sendall(b"GET /health HTTP/1.1\r\nCookie: ")
        api.call("/version")
        sock.sendall(b"a" * 200)
        assert read_reply(reader)[0] == 431


def test_a_waiting_stream_is_kept_alive_in_a_way_that_the_sdks_skip(api, monkeypatch):
    monkeypatch.setattr(exchange, "_KEEP_ALIVE_SECONDS", 0.01)
    script, api.engine.script = api.engine.script, []
    messages = [{"role": "user", "content": "x"}]
    stream = api.client.chat.completions.create(model="scripted", messages=messages, stream=True)
    other = anthropic.Anthropic(base_url=f"http://127.0.0.1:{api.port}", api_key="none")
    events = other.messages.create(model="scripted", messages=messages, max_tokens=9, stream=True)
    later = api.send("/v1/completions", STREAM).getresponse()
    assert later.read(3) == b"\n\n\n"  # By now the other streams have had some too.
    wait_until(lambda: len(api.engine.added) == 3)
    api.engine.script = script
    api.call("/v1/completions", BODY)  # Wakes the engine.
    assert "".join(chunk.choices[0].delta.content or "" for chunk in stream) == "Hello there"
    with other:
        texts = [event.delta.text for event in events if event.type == "content_block_delta"]
    assert "".join(texts) == "Hello there"
    assert later.read().endswith(b"data: [DONE]\n\n")


def preflight(origin):
    asked = ("Access-Control-Request-Method: POST", "Access-Control-Request-Headers: authorization")
    return request(f"Origin: {origin}", *asked, line="OPTIONS /v1/completions HTTP/1.1", body=b"")


@pytest.mark.parametrize(
    "data",
    [
        preflight(SITE),
        request(f"Origin: {SITE}"),
        request("Origin: null"),
        request("Origin: http://klpm.test:81", "Sec-Fetch-Site: same-site"),
        request(f"Origin: {SITE}", "Content-Type: text/plain; application/json"),
        request(f"Origin: {SITE}", line="POST /reset_prefix_cache HTTP/1.1", body=b""),
    ],
    ids=range(6),
)
def test_other_sites_are_refused_by_default(api, data):
    status, headers, body = ask(api, data)
    assert (status, headers["access-control-allow-origin"], api.engine.added) == (403, None, {})
    assert "--allowed-origins" in json.loads(body)["error"]["message"]


@pytest.mark.parametrize(
    "headers",
    [
        ("Origin: http://klpm.test",),
        ("Origin: https://proxy.test", "Sec-Fetch-Site: same-origin"),
        ("Origin: http://proxy.test", "Content-Type: application/json"),
    ],
)
def test_our_own_page_is_served_also_behind_a_proxy(api, headers):
    reply = ask(api, request(*headers))
    assert (text_of(reply), reply[1]["access-control-allow-origin"]) == ("Hello there", None)


def test_an_allowed_origin_gets_cors_headers_and_still_needs_the_key(api_with):
    api = api_with(api_key="sesame", allowed_origins=json.dumps([SITE]))
    api.say("Hello")
    origin = f"Origin: {SITE}"
    requests = [preflight(SITE), request(origin), request(origin, "Authorization: Bearer sesame")]
    replies = [ask(api, data) for data in requests]
    assert [status for status, _, _ in replies] == [200, 401, 200]
    assert [headers["access-control-allow-origin"] for _, headers, _ in replies] == [SITE] * 3
    assert replies[0][1]["access-control-allow-headers"] == "authorization"
    assert ask(api, preflight(SITE + ".other.example"))[0] == 403


def test_every_served_name_is_listed_retrieved_and_accepted(api_with):
    names = ["scripted", "owner/name", "/models/a b/"]
    api = api_with(other_names=names[1:], api_key="none")
    api.say("Hello")
    assert [model.id for model in api.client.models.list()] == names
    for name in names:
        assert api.client.models.retrieve(name).id == name
        reply = api.client.post("/completions", body={"model": name, "prompt": "x"}, cast_to=object)
        assert reply["model"] == "scripted"
    with pytest.raises(openai.NotFoundError, match="'owner/other' does not exist"):
        api.client.models.retrieve("owner/other")
    with anthropic.Anthropic(base_url=f"http://127.0.0.1:{api.port}", api_key="none") as client:
        assert [model.id for model in client.models.list()] == names
        with pytest.raises(anthropic.AuthenticationError):
            client.with_options(api_key="wrong").models.list()
