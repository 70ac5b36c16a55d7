"""Rewrites messages for a chat template.

The `plain_` functions normalize them, so that a conversation has one prompt in any dialect. The
`with_` functions write tools, calls and results as text, for a template that cannot show them.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.replies.tool_calls import ToolFormat, json_object

Message = dict[str, Any]
Tools = Sequence[Mapping[str, Any]]

_CALL_ID_LENGTH = 9
_CALL_ID = re.compile(f"[A-Za-z0-9]{{{_CALL_ID_LENGTH}}}")


class Verbatim(str):
    """Arguments that are no JSON object. The prompt shows them as they were sent."""


def plain_tools(tools: Tools, *, fill_in: bool) -> list[dict[str, Any]]:
    """Fixes each tool's keys and their order, since templates print a tool as JSON.

    With `fill_in`, a tool without a description or parameters gets empty ones.
    """
    empty = {"description": "", "parameters": {"type": "object", "properties": {}}}
    plain = []
    for tool in tools:
        given = tool["function"]
        keys = [key for key in ("name", *empty) if given.get(key) or (fill_in and key in empty)]
        function = {key: given.get(key) or empty[key] for key in keys}
        plain.append({"type": "function", "function": function})
    return plain


def plain_messages(messages: Sequence[Mapping[str, Any]]) -> list[Message]:
    """Gives templates what they expect: text for content, objects for arguments, and no nulls."""
    if not isinstance(messages, list | tuple) or not messages:
        raise InvalidRequestError("messages must be a list of at least one message", "messages")
    plain = [_plain_message(message, f"messages[{i}]") for i, message in enumerate(messages)]
    function_names = {}
    for message in plain:
        for call in message.get("tool_calls", ()):
            if "id" in call:
                function_names[call["id"]] = call["function"]["name"]
        if message.get("tool_call_id") in function_names:  # Only some dialects name a result.
            message.setdefault("name", function_names[message["tool_call_id"]])
    return plain


def _plain_message(message: object, where: str) -> Message:
    if not isinstance(message, Mapping) or not isinstance(message.get("role"), str):
        raise InvalidRequestError(f"{where} must be an object with a role", "messages")
    # Templates print a null as "None", and ask `'tool_calls' in message`.
    plain = {key: value for key, value in message.items() if value is not None}
    plain["content"] = _text_of(plain.get("content", ""), f"{where}.content")
    if "tool_call_id" in plain:
        plain["tool_call_id"] = _call_id(plain["tool_call_id"])
    spellings = [plain.pop(key, None) for key in ("reasoning_content", "reasoning")]
    if any(spellings):
        plain["reasoning_content"] = plain["reasoning"] = spellings[0] or spellings[1]
    calls = plain.pop("tool_calls", None)
    if calls:
        try:
            plain["tool_calls"] = [_plain_call(call) for call in calls]
        except (AttributeError, KeyError, TypeError):
            raise InvalidRequestError(
                f"{where}.tool_calls must hold functions that have a name", "messages"
            ) from None
    return plain


def _text_of(content: object, where: str) -> str:
    if isinstance(content, str):
        return content
    if not isinstance(content, list | tuple):
        raise InvalidRequestError(f"{where} must be a string or a list of text parts", "messages")
    for part in content:
        kind = part.get("type") if isinstance(part, Mapping) else None
        if kind != "text" or not isinstance(part.get("text"), str):
            raise InvalidRequestError(
                f"{where} has a part of type {kind!r:.40} with no text; the model reads only text",
                "messages",
            )
    return "\n".join(part["text"] for part in content)


def _plain_call(call: Mapping[str, Any]) -> dict[str, Any]:
    """Parses arguments that arrive as a JSON string, which a template would encode again."""
    arguments = call["function"].get("arguments") or {}
    if isinstance(arguments, str):
        parsed = json_object(arguments)
        arguments = Verbatim(arguments) if parsed is None else parsed
    identity = {} if call.get("id") is None else {"id": _call_id(call["id"])}
    function = {"name": call["function"]["name"], "arguments": arguments}
    return {**identity, "type": "function", "function": function}


def _call_id(given: object) -> str:
    """Hashes an id to nine letters or digits, since Mistral's templates take no other."""
    text = str(given)
    if _CALL_ID.fullmatch(text):
        return text
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:_CALL_ID_LENGTH]


def with_calls_as_text(messages: Sequence[Message], format: ToolFormat) -> list[Message]:
    spelled = []
    for message in map(dict, messages):
        written = []
        for call in message.pop("tool_calls", ()):
            arguments = call["function"]["arguments"]
            if not isinstance(arguments, str):
                arguments = json.dumps(arguments, ensure_ascii=False)
            written.append(format.write(call["function"]["name"], arguments))
        message["content"] += format.separator.join(written)
        spelled.append(message)
    return spelled


def with_results_from_user(messages: Sequence[Message]) -> list[Message]:
    """Joins tool results and the user's next words into one turn, since roles must alternate."""
    turns: list[list[Message]] = []
    for message in messages:
        if turns and turns[-1][0]["role"] == "tool" and message["role"] in ("tool", "user"):
            turns[-1].append(message)
        else:
            turns.append([message])
    spelled = []
    for turn in turns:
        if turn[0]["role"] == "tool":
            spelled.append({"role": "user", "content": "\n".join(map(_as_user_text, turn))})
        else:
            spelled.append(turn[0])
    return spelled


def _as_user_text(message: Message) -> str:
    if message["role"] == "tool":
        return f"<tool_response>\n{message['content']}\n</tool_response>"
    return str(message["content"])


def with_tools_as_text(
    messages: Sequence[Message], tools: Tools, format: ToolFormat, has_system_role: bool
) -> list[Message]:
    listing = "\n".join(json.dumps(tool["function"], ensure_ascii=False) for tool in tools)
    example = format.write("NAME", '{"KEY": "VALUE"}' if format.layout == "xml" else "{...}")
    guide = f"You can call these functions:\n{listing}\nCall one like this:\n{example}"
    first, *rest = messages
    if first["role"] == "system":
        return [{**first, "content": f"{first['content']}\n\n{guide}"}, *rest]
    if has_system_role:
        return [{"role": "system", "content": guide}, *messages]
    return [{**first, "content": f"{guide}\n\n{first['content']}"}, *rest]
