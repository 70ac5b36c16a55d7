"""From content blocks to the messages that a chat template reads.

They come out as chat completions would have them, so both APIs share cached prefixes.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

from klpm.server.anthropic.blocks import (
    Block,
    TextBlock,
    ThinkingBlock,
    ToolResultBlock,
    ToolUseBlock,
    Turn,
)
from klpm.server.anthropic.signatures import reasoning_in

ChatMessage = dict[str, Any]

_BILLING_LINE = re.compile(r"\Ax-anthropic-billing-header:.*\n*")
"""Claude Code starts its system prompt with this line, and changes it in every request."""


def chat_messages(system: Sequence[TextBlock], turns: Sequence[Turn]) -> list[ChatMessage]:
    messages = []
    instructions = [_BILLING_LINE.sub("", block.text) for block in system]
    if any(instructions):
        messages.append({"role": "system", "content": "\n".join(filter(None, instructions))})
    # By the API's definition, neighbouring messages of one role are one turn.
    for role, run in groupby(turns, key=lambda turn: turn.role):
        blocks: list[Block] = [block for turn in run for block in turn.content]
        if role == "assistant":
            messages.append(_assistant_message(blocks))
        elif role == "user":
            messages.extend(_user_messages(blocks))
        else:
            # Moved to the top, it would change the start of the prompt and so miss the cache.
            messages.append({"role": "system", "content": _text_of(blocks)})
    return messages


def _assistant_message(blocks: Sequence[Block]) -> ChatMessage:
    """Redacted thinking is left out, since only the server that wrote it can read it."""
    thoughts = []
    calls = []
    for block in blocks:
        if isinstance(block, ThinkingBlock):
            thoughts.append(block.thinking or reasoning_in(block.signature))
        elif isinstance(block, ToolUseBlock):
            function = {"name": block.name, "arguments": block.input}
            calls.append({"id": block.id, "type": "function", "function": function})
    message: ChatMessage = {"role": "assistant", "content": _text_of(blocks)}
    if any(thoughts):
        message["reasoning_content"] = "\n".join(filter(None, thoughts))
    if calls:
        message["tool_calls"] = calls
    return message


def _user_messages(blocks: Sequence[Block]) -> list[ChatMessage]:
    """The results come first, since templates expect them right after the calls."""
    messages = [_tool_message(block) for block in blocks if isinstance(block, ToolResultBlock)]
    text = _text_of(blocks)
    if text or not messages:
        messages.append({"role": "user", "content": text})
    return messages


def _tool_message(result: ToolResultBlock) -> ChatMessage:
    text = _text_of(result.content)
    if result.is_error or result.status == "failed":
        text = f"Error: {text}"  # Templates have no other way to tell the model.
    return {"role": "tool", "content": text, "tool_call_id": result.tool_use_id}


def _text_of(blocks: Iterable[Block]) -> str:
    return "\n".join(block.text for block in blocks if isinstance(block, TextBlock))
