"""`klpm chat` against a stand-in server that records what it is sent."""

import io
import json
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from klpm.scripts import chat

USAGE = {"prompt_tokens": 9, "completion_tokens": 2, "prompt_tokens_details": {"cached_tokens": 4}}
FIGURES = "4 of 9 prompt tokens cached, 2 generated]"


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        messages = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["messages"]
        contents = [message["content"] for message in messages]
        self.server.conversations.append(contents)
        if contents[-1].startswith("refuse with "):
            self.send_response(400)
            self.end_headers()
            self.wfile.write(contents[-1].removeprefix("refuse with ").encode())
            return
        deltas = [{"content": "Ye"}, {"content": "s"}]
        if contents[-1] == "think":
            deltas = [{"reasoning": "Let me"}, {"reasoning": " see"}, *deltas]
        chunks = [{"choices": [{"delta": delta}]} for delta in deltas]
        if contents[-1] == "fail":
            chunks.append({"error": {"message": "it broke"}})
        else:
            chunks.append({"choices": [], "usage": USAGE})
        events = [f"\n: keep-alive\n\ndata: {json.dumps(chunk)}\n\n" for chunk in chunks]
        self.send_response(200)
        self.end_headers()
        self.wfile.write("".join([*events, "data: [DONE]\n\n"]).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def talk(monkeypatch, capsys):
    """Types the lines. Returns the conversations that were sent, and what was printed."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.conversations = []
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def type_lines(*lines, flags=()):
            monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(lines)))
            chat.main(["--url", f"http://127.0.0.1:{server.server_port}", *flags])
            return server.conversations, capsys.readouterr()

        yield type_lines
        server.shutdown()


def test_the_greeting_leads_to_help(talk):
    sent, printed = talk("/help")
    greeting, rest = printed.out.split("\n", 1)
    assert "http://127.0.0.1:" in greeting and "/help" in greeting
    assert "/clear" in rest and sent == []


def test_clear_keeps_only_the_system_prompt(talk):
    sent, printed = talk("a", "b", "/clear", "c", " /clear ", "d", flags=["--system", "S"])
    assert sent == [["S", "a"], ["S", "a", "Yes", "b"], ["S", "c"], ["S", "d"]]
    assert printed.out.count(FIGURES) == 4


def test_a_mistyped_command_and_a_blank_line_are_not_sent_but_a_path_is(talk):
    sent, printed = talk("/claer", " ", "/etc/hosts is what?")
    assert sent == [["/etc/hosts is what?"]]
    assert printed.err == "error: unknown command /claer; /help lists them\n"


def test_reasoning_is_shown_apart_and_not_sent_back(talk):
    sent, printed = talk("think", "b")
    assert "[reasoning]\nLet me see\n[answer]\nYes\n[TTFT" in printed.out
    assert sent[-1] == ["think", "Yes", "b"]


def test_a_failed_turn_is_left_out(talk):
    sent, printed = talk("fail", "b")
    assert sent[-1] == ["b"] and printed.err == "error: it broke\n"


@pytest.mark.parametrize(
    ("body", "shown"),
    [
        ('{"error": {"message": "too long", "code": null}}', "too long"),
        ("<html>No</html>", "Bad Request"),
        ('{"error": "no"}', "Bad Request"),
        ("{}", "Bad Request"),
    ],
)
def test_a_refusal_is_shown_as_its_message(talk, body, shown):
    sent, printed = talk(f"refuse with {body}", "b")
    assert sent[-1] == ["b"] and printed.err == f"error: HTTP 400: {shown}\n"
