"""`klpm chat`: a terminal client for a running server."""

import json
import os
import re
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from http.client import HTTPException
from typing import Any

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.scripts.command import parse

_HELP = """\
/clear   Start a new conversation, with the same system prompt.
/help    Show this list.
Ctrl-C   Cut a reply short.
Ctrl-D   End the chat.
Each reply ends with its time to first token (TTFT) and how much of its prompt was cached."""
_COMMAND = re.compile(r"/[a-z]+")


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Chat with a running server. Ctrl-C cuts a reply short, and Ctrl-D ends the chat."""

    url: str = "http://127.0.0.1:8000"
    """The server's address. Set OPENAI_API_KEY if it needs a key."""
    system: str | None = None
    """A system prompt."""
    temperature: float | None = None
    """0 always takes the likeliest token. Default: the model's."""
    max_tokens: int | None = None
    """Most tokens in a reply. Default: the rest of the context."""


def main(argv: list[str]) -> None:
    arguments = parse(Arguments, argv, "chat")
    opening = [{"role": "system", "content": arguments.system}] if arguments.system else []
    messages = list(opening)
    print(f"Chatting with {arguments.url}. Type /help for the commands, or Ctrl-D to leave.")
    while True:
        try:
            line = input("> ")
        except EOFError:
            print()
            return
        command = line.strip()
        if command == "/help":
            print(_HELP)
        elif command == "/clear":
            messages = list(opening)
            print("[a new conversation]")
        elif _COMMAND.fullmatch(command):
            print(f"error: unknown command {command}; /help lists them", file=sys.stderr)
        elif command:
            messages += _take_turn(arguments, messages, line)


def _take_turn(
    arguments: Arguments, messages: list[dict[str, str]], line: str
) -> list[dict[str, str]]:
    """Returns the messages that the turn adds: none if it failed or was cut short."""
    question = {"role": "user", "content": line}
    try:
        answer = _answer(arguments, [*messages, question])
        return [question, {"role": "assistant", "content": answer}]
    except InvalidRequestError as error:
        print(f"error: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        print("\n[cut short, and left out of the conversation]")
    return []


def _answer(arguments: Arguments, messages: list[dict[str, str]]) -> str:
    start, first_token, answer = time.perf_counter(), 0.0, ""
    is_reasoning = False
    for chunk in _stream(arguments, messages):
        if "error" in chunk:
            raise InvalidRequestError(chunk["error"]["message"])
        for choice in chunk["choices"]:
            reasoning = choice["delta"].get("reasoning") or ""
            text = choice["delta"].get("content") or ""
            if reasoning or text or choice.get("finish_reason"):
                first_token = first_token or time.perf_counter() - start
            if reasoning and not is_reasoning:
                print("[reasoning]")
                is_reasoning = True
            print(reasoning, end="")
            if text and is_reasoning:
                print("\n[answer]")
                is_reasoning = False
            print(text, end="", flush=True)
            answer += text
        if usage := chunk.get("usage"):
            cached = (usage.get("prompt_tokens_details") or {}).get("cached_tokens", 0)
            print(
                f"\n[TTFT {first_token * 1000:.0f} ms, {cached} of {usage['prompt_tokens']} prompt "
                f"tokens cached, {usage['completion_tokens']} generated]"
            )
    return answer


def _stream(arguments: Arguments, messages: list[dict[str, str]]) -> Iterator[dict[str, Any]]:
    body = {"messages": messages, "stream": True, "stream_options": {"include_usage": True}}
    body |= {"temperature": arguments.temperature, "max_tokens": arguments.max_tokens}
    headers = {"Content-Type": "application/json"}
    if key := os.environ.get("OPENAI_API_KEY"):
        headers["Authorization"] = f"Bearer {key}"
    url = arguments.url.rstrip("/").removesuffix("/v1") + "/v1/chat/completions"
    try:
        request = urllib.request.Request(url, json.dumps(body).encode(), headers)
        with urllib.request.urlopen(request) as response:
            for line in response:
                if line.startswith(b"data: {"):
                    yield json.loads(line.removeprefix(b"data: "))
    except urllib.error.HTTPError as error:
        raise InvalidRequestError(f"HTTP {error.code}: {_read_refusal(error)}") from None
    except (OSError, ValueError, HTTPException) as error:
        raise StartupError(f"cannot reach {arguments.url}: {error}; start `klpm serve`") from None


def _read_refusal(error: urllib.error.HTTPError) -> str:
    try:
        return str(json.load(error)["error"]["message"])
    except (OSError, ValueError, LookupError, TypeError, HTTPException):
        return error.reason  # A proxy's refusal, for one, is a page of HTML.
