"""Renders chat messages as transformers does, without the seconds that it takes to import."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NoReturn

from jinja2 import TemplateError, nodes
from jinja2.ext import Extension, loopcontrols
from jinja2.parser import Parser
from jinja2.sandbox import ImmutableSandboxedEnvironment

from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.tool_calls import ToolFormat, spell_out_tools


class ChatTemplate:
    def __init__(self, source: str) -> None:
        """Raises jinja2's TemplateSyntaxError."""
        # A template comes with the model, so it is a stranger's code.
        environment = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=[loopcontrols, _GenerationTag]
        )
        environment.filters["tojson"] = _to_json
        environment.globals["raise_exception"] = _raise_exception
        environment.globals["strftime_now"] = lambda pattern: datetime.now().strftime(pattern)
        self._template = environment.from_string(source)
        self._knows_tools = "tools" in source
        self._knows_developer = "developer" in source

    def render(
        self,
        messages: Sequence[Mapping[str, Any]],
        variables: Mapping[str, Any],
        tool_format: ToolFormat,
    ) -> str:
        if not isinstance(messages, list | tuple) or not messages:
            raise InvalidRequestError("messages must be a list of at least one message", "messages")
        plain = [_plain_message(message, f"messages[{i}]") for i, message in enumerate(messages)]
        for message in plain:
            if message["role"] == "developer" and not self._knows_developer:
                message["role"] = "system"
        try:
            if not self._knows_tools:
                plain = spell_out_tools(plain, variables.get("tools") or (), tool_format)
            return self._template.render({"documents": None, **variables, "messages": plain})
        except Exception as error:  # A template can fail in any way that Python can.
            one_line = " ".join(str(error).split())
            reason = one_line.encode(errors="replace").decode()  # It may quote a lone surrogate.
            raise InvalidRequestError(f"the chat template failed: {reason}", "messages") from None


def _plain_message(message: object, where: str) -> dict[str, Any]:
    """A message as templates expect it: text for content, objects for arguments, no nulls."""
    if not isinstance(message, Mapping) or not isinstance(message.get("role"), str):
        raise InvalidRequestError(f"{where} must be an object with a role", "messages")
    # Templates print a null as "None", and ask `'tool_calls' in message`.
    plain = {key: value for key, value in message.items() if value is not None}
    plain["content"] = _text_of(plain.get("content", ""), f"{where}.content")
    calls = plain.pop("tool_calls", None)
    if calls:
        try:
            plain["tool_calls"] = [_with_parsed_arguments(call) for call in calls]
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            raise InvalidRequestError(
                f"{where}.tool_calls must hold functions whose arguments are JSON", "messages"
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


def _with_parsed_arguments(call: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments arrive as a JSON string, which a template would encode a second time."""
    arguments = call["function"].get("arguments") or {}
    if isinstance(arguments, str):
        arguments = json.loads(arguments)
    return {**call, "function": {**call["function"], "arguments": arguments}}


class _GenerationTag(Extension):
    """`{% generation %}` marks the assistant's text for training. Here it changes nothing."""

    tags = {"generation"}  # noqa: RUF012

    def parse(self, parser: Parser) -> nodes.Node:
        next(parser.stream)
        return nodes.Scope(parser.parse_statements(("name:endgeneration",), drop_needle=True))


def _to_json(value: object, ensure_ascii: bool = False, **options: Any) -> str:
    """Jinja's own filter sorts keys and escapes HTML, unlike the text that models train on."""
    supported = ("indent", "separators", "sort_keys")
    layout = {name: option for name, option in options.items() if name in supported}
    return json.dumps(value, ensure_ascii=ensure_ascii, **layout)


def _raise_exception(message: str) -> NoReturn:
    raise TemplateError(message)
