"""`klpm chat`: a terminal client for a running server."""

import json
import os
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
    messages = [{"role": "system", "content": arguments.system}] if arguments.system else []
    while True:
        try:
            question = {"role": "user", "content": input("> ")}
        except EOFError:
            print()
            return
        try:
            answer = _answer(arguments, [*messages, question])
            messages += [question, {"role": "assistant", "content": answer}]
        except InvalidRequestError as error:
            print(f"error: {error}", file=sys.stderr)
        except KeyboardInterrupt:
            print("\n[cut short, and left out of the conversation]")


def _answer(arguments: Arguments, messages: list[dict[str, str]]) -> str:
    start, first_token, answer = time.perf_counter(), 0.0, ""
    for chunk in _stream(arguments, messages):
        if "error" in chunk:
            raise InvalidRequestError(chunk["error"]["message"])
        for choice in chunk["choices"]:
            first_token = first_token or time.perf_counter() - start
            text = choice["delta"].get("content") or ""
            answer += text
            print(text, end="", flush=True)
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
        raise InvalidRequestError(f"HTTP {error.code}: {error.read().decode()}") from None
    except (OSError, ValueError, HTTPException) as error:
        raise StartupError(f"cannot reach {arguments.url}: {error}; start `klpm serve`") from None
