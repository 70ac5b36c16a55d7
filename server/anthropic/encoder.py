"""Writes Anthropic's replies: a message, the events of its stream, or an error."""

from bisect import bisect_left
from collections.abc import Sequence

from msgspec import json
from pydantic_core import from_json

from klpm.engine.frontend.choice import Delta
from klpm.engine.text.replies.parts import (
    CallArguments,
    CallEnd,
    CallStart,
    Part,
    Text,
    Thought,
    joined,
)
from klpm.engine.text.replies.spelling import new_call_id
from klpm.server.anthropic.blocks import signature_for
from klpm.server.anthropic.schemas import MessagesRequest
from klpm.server.core.generation import Usage
from klpm.server.errors import ApiError
from klpm.server.http.dialect import Json, StreamEncoder, named_event

_TYPES_BY_STATUS = {
    401: "authentication_error",
    404: "not_found_error",
    408: "timeout_error",
    429: "rate_limit_error",
    503: "overloaded_error",
}


def error_body(error: ApiError) -> bytes:
    general_type = "invalid_request_error" if error.status < 500 else "api_error"
    fault = {"type": _TYPES_BY_STATUS.get(error.status, general_type), "message": error.message}
    return json.encode({"type": "error", "error": fault})


class MessageEncoder(StreamEncoder):
    wants_running_usage = True  # The first event counts the prompt's tokens.

    def __init__(self, body: MessagesRequest, *, model: str, request_id: str) -> None:
        self._head = {
            "id": f"msg_{request_id}",
            "type": "message",
            "role": "assistant",
            "model": model,
        }
        self._max_tokens = body.max_tokens
        self._shows_thinking = body.thinking is None or body.thinking.display == "summarized"
        self._block_events = _BlockEvents(self._shows_thinking)
        self._has_broken_call = False

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        (delta,) = deltas
        self._note(delta)
        content = _blocks(delta.parts, self._shows_thinking)
        return json.encode(
            {**self._head, "content": content, **self._stop(usage), "usage": self._usage(usage)}
        )

    def chunks(self, deltas: Sequence[Delta], usage: Usage | None) -> bytes:
        (delta,) = deltas
        self._note(delta)
        events = []
        if delta.is_first:
            assert usage is not None
            unfinished: Json = {"content": [], "stop_reason": None, "stop_sequence": None}
            message = {**self._head, **unfinished, "usage": self._usage(usage)}
            events.append(_event("message_start", message=message))
        events.extend(self._block_events.add(part) for part in delta.parts)
        return b"".join(events)

    def end(self, usage: Usage) -> bytes:
        return (
            self._block_events.close()
            + _event("message_delta", delta=self._stop(usage), usage=self._usage(usage))
            + _event("message_stop")
        )

    def failure(self, error: ApiError) -> bytes:
        return b"event: error\ndata: " + error_body(error) + b"\n\n"

    def keep_alive(self) -> bytes:
        return _event("ping")

    def _note(self, delta: Delta) -> None:
        self._latest = delta
        for part in delta.parts:
            if isinstance(part, CallEnd) and part.broken_text is not None:
                self._has_broken_call = True

    def _stop(self, usage: Usage) -> Json:
        reason = self._stop_reason(usage)
        sequence = self._latest.stop_string if reason == "stop_sequence" else None
        return {"stop_reason": reason, "stop_sequence": sequence}

    def _stop_reason(self, usage: Usage) -> str:
        delta = self._latest
        if delta.finish_reason == "length":
            if usage.generated_tokens < self._max_tokens:
                return "model_context_window_exceeded"
            return "max_tokens"
        # This reason tells a client to run every call, and a broken one lacks some of its input.
        if delta.finish_reason == "tool_calls" and not self._has_broken_call:
            return "tool_use"
        return "end_turn" if delta.stop_string is None else "stop_sequence"

    def _usage(self, usage: Usage) -> Json:
        """Splits the prompt's length into three counts of input tokens, which clients add up."""
        return {
            "input_tokens": usage.prompt_tokens - usage.cached_tokens,
            "cache_read_input_tokens": usage.cached_tokens,
            "cache_creation_input_tokens": 0,
            "output_tokens": usage.generated_tokens,
            "output_tokens_details": {"thinking_tokens": self._latest.reasoning_tokens},
        }


class _BlockEvents:
    """Writes parts as the events of content blocks, of which one is open at a time."""

    def __init__(self, shows_thinking: bool) -> None:
        self._shows_thinking = shows_thinking
        self._index = 0
        self._open_type: str | None = None
        self._omitted_thoughts: list[str] = []
        self._input = _ToolInput()

    def add(self, part: Part) -> bytes:
        match part:
            case Thought(text):
                start = self._ensure_open({"type": "thinking", "thinking": "", "signature": ""})
                if self._shows_thinking:
                    return start + self._delta(type="thinking_delta", thinking=text)
                self._omitted_thoughts.append(text)
                return start
            case Text(text):
                start = self._ensure_open({"type": "text", "text": ""})
                return start + self._delta(type="text_delta", text=text)
            case CallStart():
                self._input = _ToolInput()
                return self._ensure_open(_tool_use(part))
            case CallArguments(text):
                piece = self._input.add(text)
                return self._delta(type="input_json_delta", partial_json=piece) if piece else b""
            case CallEnd():
                return self.close()

    def close(self) -> bytes:
        if self._open_type is None:
            return b""
        events = b""
        if self._open_type == "thinking":
            signature = signature_for("".join(self._omitted_thoughts))
            self._omitted_thoughts.clear()
            events += self._delta(type="signature_delta", signature=signature)
        events += _event("content_block_stop", index=self._index)
        self._open_type = None
        self._index += 1
        return events

    def _ensure_open(self, block: Json) -> bytes:
        if self._open_type == block["type"]:
            return b""
        stop = self.close()
        self._open_type = block["type"]
        return stop + _event("content_block_start", index=self._index, content_block=block)

    def _delta(self, **delta: str) -> bytes:
        return _event("content_block_delta", index=self._index, delta=delta)


def _blocks(parts: Sequence[Part], shows_thinking: bool) -> list[Json]:
    blocks: list[Json] = []
    for part in joined(parts):
        match part:
            case Thought(text):
                shown, omitted = (text, "") if shows_thinking else ("", text)
                signature = signature_for(omitted)
                blocks.append({"type": "thinking", "thinking": shown, "signature": signature})
            case Text(text):
                blocks.append({"type": "text", "text": text})
            case CallStart():
                blocks.append(_tool_use(part))
            case CallArguments(text):
                tool_input = _ToolInput()
                tool_input.add(text)
                blocks[-1]["input"] = tool_input.values()
    return blocks


def _tool_use(call: CallStart) -> Json:
    call_id = new_call_id("toolu", call.spelling)
    return {"type": "tool_use", "id": call_id, "name": call.name, "input": {}}


def _event(name: str, **fields: object) -> bytes:
    return named_event({"type": name, **fields})


class _ToolInput:
    """Collects the input of a call, which may be cut off or malformed, up to its first fault.

    The SDK parses a stream's input after every piece, and raises unless that is the start of
    valid JSON. An unstreamed input is cut at the same place.
    """

    def __init__(self) -> None:
        self._text = ""
        self._has_fault = False

    def add(self, piece: str) -> str:
        """Appends and returns the part of `piece` that comes before the first fault."""
        if self._has_fault:
            return ""
        if _is_faulty(self._text + piece):
            self._has_fault = True
            first_fault = bisect_left(
                range(len(piece)), True, key=lambda last: _is_faulty(self._text + piece[: last + 1])
            )
            piece = piece[:first_fault]
        self._text += piece
        return piece

    def values(self) -> Json:
        """Returns the input's complete values."""
        return from_json(self._text, allow_partial=True) if self._text else {}


def _is_faulty(text: str) -> bool:
    """Whether `text` cannot start a JSON object. `allow_partial` misses faults the SDK sees."""
    if not text.startswith("{"):
        return True
    try:
        from_json(text, allow_inf_nan=False)
    except ValueError as error:
        return not str(error).startswith("EOF while parsing")
    return False
