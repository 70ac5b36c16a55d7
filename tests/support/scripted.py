"""The real HTTP server, socket protocol and engine loop, in threads, around a scripted engine."""

import http.client
import json
import socket
from contextlib import contextmanager, suppress
from threading import Thread

import openai

from klpm.engine.frontend.frontend import Frontend
from klpm.engine.protocol import EngineInfo, EngineStats, TokenEvent
from klpm.server.core.service import Service
from klpm.server.core.tenants import read_tenants
from klpm.server.dialects import DIALECTS
from klpm.server.http.server import HttpServer
from klpm.server.ipc.engine_client import EngineClient
from klpm.server.ipc.engine_main import run
from klpm.server.options import ServerOptions


class ScriptedEngine:
    """Gives every request the tokens of `script`, one a step. A request that outlives the script
    stays open until it is aborted. A string in the script fails the request with that message."""

    is_storing = False

    def __init__(self):
        self.reset([])

    def reset(self, script):
        self.script, self.added, self.aborted, self.positions = script, {}, [], {}

    def add(self, submission):
        self.added[submission.request_id] = submission
        self.positions[submission.request_id] = 0

    def abort(self, request_id):
        if self.positions.pop(request_id, None) is not None:
            self.aborted.append(request_id)

    @property
    def has_work(self):
        return any(position < len(self.script) for position in self.positions.values())

    def step(self):
        ready = [item for item in self.positions.items() if item[1] < len(self.script)]
        events = [self._event(self.added[id], position) for id, position in ready]
        for event in events:
            self.positions[event.request_id] += 1
            if event.finish_reason:
                del self.positions[event.request_id]
        return events

    def _event(self, submission, position):
        token = self.script[position]
        if isinstance(token, str):
            return TokenEvent(submission.request_id, None, 0, "error", token)
        reason = "length" if position + 1 == submission.max_tokens else None
        reason = "stop" if token in submission.stop_token_ids else reason
        return TokenEvent(submission.request_id, token, 2, reason)

    def stats(self):
        return EngineStats(0, len(self.positions), 0, 4, 0)

    @property
    def last(self):
        return list(self.added.values())[-1]


class Harness:
    def __init__(
        self,
        tokenizer,
        context,
        dialects=DIALECTS,
        other_names=(),
        retrieval=None,
        engine=None,
        **options,
    ):
        options = ServerOptions(**{"drain_timeout": 0.2} | options)
        self.tokenizer = tokenizer
        self.engine = engine or ScriptedEngine()
        self.engine_socket, ours = socket.socketpair()
        info = EngineInfo("none", "cpu", "float32", tokenizer.vocab_size, context, context, 16)
        frontend = Frontend(
            tokenizer=tokenizer,
            info=info,
            eos_token_ids=[tokenizer.eos_token_id],
            tool_call_parser=options.tool_call_parser,
            reasoning_parser=options.reasoning_parser or "auto",
            retrieval=retrieval,
        )
        service = self.service = Service(
            name="scripted",
            other_names=other_names,
            root="some/folder",
            frontend=frontend,
            sampling_defaults={},
            engine=EngineClient(self.engine.stats(), options),
            options=options,
            tenants=read_tenants(options),
        )
        self.server = HttpServer(
            service=service, dialects=dialects, engine_socket=ours, options=options
        )
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        url = f"http://127.0.0.1:{self.port}/v1"
        self.client = openai.OpenAI(base_url=url, api_key="none", max_retries=0, timeout=30)

    def run_engine(self):
        with self.engine_socket, suppress(ConnectionError):
            run(self.engine, self.engine_socket)

    def say(self, *pieces, end=True):
        """Scripts the tokens of each piece of text, and then EOS."""
        tokens = [token for piece in pieces for token in self.tokenizer.encode(piece)]
        self.engine.reset(tokens + [self.tokenizer.eos_token_id] * end)

    def send(self, path, body=None, headers=()):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        data = json.dumps(body) if isinstance(body, dict) else body
        method = "GET" if body is None else "POST"
        connection.request(
            method, path, data, {"Content-Type": "application/json", **dict(headers)}
        )
        return connection

    def call(self, path, body=None):
        return self.read(self.send(path, body))

    def read(self, connection):
        """The status, and the JSON body or the list of a stream's chunks."""
        response = connection.getresponse()
        data = response.read()
        connection.close()
        if not response.headers["content-type"].startswith("text/event-stream"):
            return response.status, json.loads(data)
        *events, done, rest = data.split(b"\n\n")
        assert (done, rest) == (b"data: [DONE]", b"")
        return response.status, [json.loads(event.removeprefix(b"data: ")) for event in events]


@contextmanager
def scripted_server(tokenizer, context, **options):
    harness = Harness(tokenizer, context, **options)
    threads = [
        Thread(target=harness.run_engine, daemon=True),
        Thread(target=harness.server.run, args=([harness.listener],), daemon=True),
    ]
    for thread in threads:
        thread.start()
    yield harness
    harness.client.close()
    harness.server.should_exit = True
    for thread in threads:
        thread.join(30)
        assert not thread.is_alive()
