"""Normalizes messages and tools, so that a conversation has one prompt in any dialect."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.replies.tool_calls import json_object

Message = dict[str, Any]
Tools = Sequence[Mapping[str, Any]]

INSTRUCTION_ROLES = ("system", "developer")

_CALL_ID_LENGTH = 9
_CALL_ID = re.compile(f"[A-Za-z0-9]{{{_CALL_ID_LENGTH}}}")
_BILLING_LINE = re.compile(r"\Ax-anthropic-billing-header:.*\n*")
_ATTACHMENTS = {
    **dict.fromkeys(("image", "image_url", "input_image"), "An image"),
    **dict.fromkeys(("document", "file", "input_file"), "A file"),
    **dict.fromkeys(("audio", "input_audio"), "A recording"),
}


class Verbatim(str):
    """Arguments that are no JSON object. The prompt shows them as they were sent."""


class Call(dict[str, Any]):
    """A past call as templates read it. Some print every key, so the rest are attributes."""

    sent_id = ""
    sent_arguments: object = None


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
    plain = []
    function_names = {}
    for index, given in enumerate(messages):
        message = _plain_message(given, f"messages[{index}]")
        for call in message.get("tool_calls", ()):
            if "id" in call:
                function_names[call["id"]] = call["function"]["name"]
        if message.get("tool_call_id") in function_names:  # Only some dialects name a result.
            message.setdefault("name", function_names[message["tool_call_id"]])
        plain.append(message)
    if len(plain) > 1 and _is_only_billing_line(messages[0]):
        del plain[0]
    return plain


def without_billing_line(text: str) -> str:
    """Claude Code starts its system prompt with a line that changes in every request."""
    return _BILLING_LINE.sub("", text)


def _is_only_billing_line(message: Mapping[str, Any]) -> bool:
    texts = _texts_of(message.get("content") or "", message["role"], "")
    is_emptied = any(texts) and not any(map(without_billing_line, texts))
    return message["role"] in INSTRUCTION_ROLES and is_emptied


def _plain_message(message: object, where: str) -> Message:
    if not isinstance(message, Mapping) or not isinstance(message.get("role"), str):
        raise InvalidRequestError(f"{where} must be an object with a role", "messages")
    # Templates print a null as "None", and ask `'tool_calls' in message`.
    plain = {key: value for key, value in message.items() if value is not None}
    texts = _texts_of(plain.get("content", ""), plain["role"], f"{where}.content")
    if plain["role"] in INSTRUCTION_ROLES:
        texts = [rest for text in texts if (rest := without_billing_line(text)) or not text]
    plain["content"] = "\n".join(texts)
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


def _texts_of(content: object, role: str, where: str) -> list[str]:
    if isinstance(content, str):
        return [content]
    if not isinstance(content, list | tuple):
        raise InvalidRequestError(f"{where} must be a string or a list of text parts", "messages")
    texts = []
    for part in content:
        kind = part.get("type") if isinstance(part, Mapping) else None
        if kind == "text" and isinstance(part.get("text"), str):
            texts.append(part["text"])
        elif role == "tool" and str(kind) in _ATTACHMENTS:
            # A client sends a result again in every turn, so a refusal would end its session.
            texts.append(f"[{_ATTACHMENTS[str(kind)]} was here, but you can read only text.]")
        else:
            raise InvalidRequestError(
                f"{where} has a part of type {kind!r:.40} with no text; the model reads only text",
                "messages",
            )
    return texts


def _plain_call(given: Mapping[str, Any]) -> Call:
    """Parses arguments that arrive as a JSON string, which a template would encode again."""
    call = Call()
    arguments = call.sent_arguments = given["function"].get("arguments") or {}
    if isinstance(arguments, str):
        parsed = json_object(arguments)
        arguments = Verbatim(arguments) if parsed is None else parsed
    if given.get("id") is not None:
        call.sent_id = str(given["id"])
        call["id"] = _call_id(call.sent_id)
    call["type"] = "function"
    call["function"] = {"name": given["function"]["name"], "arguments": arguments}
    return call


def _call_id(given: object) -> str:
    """Hashes an id to nine letters or digits, since Mistral's templates take no other."""
    text = str(given)
    if _CALL_ID.fullmatch(text):
        return text
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:_CALL_ID_LENGTH]
