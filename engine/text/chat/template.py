"""Renders chat messages as transformers does, without the seconds that it takes to import."""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NoReturn

from jinja2 import TemplateError, nodes
from jinja2.ext import Extension, loopcontrols
from jinja2.parser import Parser
from jinja2.sandbox import ImmutableSandboxedEnvironment

from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.chat.messages import Message, Verbatim, plain_messages, plain_tools
from klpm.engine.text.chat.tools_as_text import (
    with_calls_as_text,
    with_results_from_user,
    with_tools_as_text,
)
from klpm.engine.text.chat.traits import Tools, probe
from klpm.engine.text.replies.tool_calls import FORMATS, ToolFormat

_END_MARK = "KLPM_CONTINUES_HERE"


class ChatTemplate:
    def __init__(self, source: str, named_tokens: Mapping[str, str]) -> None:
        """Raises jinja2's TemplateSyntaxError."""
        # A template comes with the model, so it is a stranger's code.
        environment = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=[loopcontrols, _GenerationTag]
        )
        environment.filters["tojson"] = _to_json
        environment.globals["raise_exception"] = _raise_exception
        environment.globals["strftime_now"] = lambda pattern: datetime.now().strftime(pattern)
        self._template = environment.from_string(source)
        self._named_tokens = named_tokens
        self.traits = probe(self._render_sample)
        # Many templates print any role, also one that their model has never seen.
        names_developer = re.search("[\"']developer[\"']", source) is not None
        self._knows_developer = names_developer and self.traits.shows_developer

    def render(
        self,
        messages: Sequence[Mapping[str, Any]],
        *,
        tools: Tools,
        tool_format: ToolFormat | None,
        variables: Mapping[str, Any],
        continue_final_message: bool,
    ) -> str:
        """`tool_format` is for the calls that the template cannot write itself."""
        plain = plain_messages(messages)
        for message in plain:
            if message["role"] == "developer" and not self._knows_developer:
                message["role"] = "system"
        if continue_final_message:
            plain[-1]["content"] += _END_MARK + " "  # The space shows whether the template trims.
        try:
            format = tool_format or FORMATS["hermes"]
            text = self._render_with_tools(plain, plain_tools(tools), format, variables)
        except Exception as error:  # A template can fail in any way that Python can.
            one_line = " ".join(str(error).split())
            reason = one_line.encode(errors="replace").decode()  # It may quote a lone surrogate.
            raise InvalidRequestError(f"the chat template failed: {reason}", "messages") from None
        return _cut_at_mark(text) if continue_final_message else text

    def _render_with_tools(
        self,
        messages: list[Message],
        tools: Tools,
        format: ToolFormat,
        variables: Mapping[str, Any],
    ) -> str:
        traits = self.traits
        if tools and not traits.shows_tools:
            messages = with_tools_as_text(messages, tools, format, traits.shows_system)
            tools = ()
        if not traits.shows_results:
            messages = with_results_from_user(messages)
        variables = {**variables, "tools": tools or None}
        if not traits.shows_calls:
            return self._render(with_calls_as_text(messages, format), variables)
        calls = [call for message in messages for call in message.get("tool_calls", ())]
        has_verbatim = any(isinstance(call["function"]["arguments"], Verbatim) for call in calls)
        if has_verbatim and not traits.shows_verbatim_arguments:
            messages = with_calls_as_text(messages, format)
        return self._render(messages, variables)

    def _render(self, messages: list[Message], variables: Mapping[str, Any]) -> str:
        defaults = {"documents": None, **self._named_tokens}
        return self._template.render({**defaults, **variables, "messages": messages})

    def _render_sample(self, messages: list[Message], tools: Tools | None, asks: bool) -> str:
        try:
            return self._render(messages, {"tools": tools, "add_generation_prompt": asks})
        except Exception:  # That is how a template says that it cannot show something.
            return ""


def _cut_at_mark(text: str) -> str:
    before, mark, after = text.rpartition(_END_MARK)
    if not mark:
        param = "continue_final_message"
        raise InvalidRequestError(f"{param}: the chat template drops the last message", param)
    return before if after.startswith(" ") else before.rstrip()


class _GenerationTag(Extension):
    """`{% generation %}` marks the assistant's text for training. Here it changes nothing."""

    tags = {"generation"}  # noqa: RUF012

    def parse(self, parser: Parser) -> nodes.Node:
        next(parser.stream)
        return nodes.Scope(parser.parse_statements(("name:endgeneration",), drop_needle=True))


def _to_json(value: object, ensure_ascii: bool = False, **options: Any) -> str:
    """Jinja's own filter sorts keys and escapes HTML, unlike the text that models train on."""
    if isinstance(value, Verbatim):
        return str(value)
    supported = ("indent", "separators", "sort_keys")
    layout = {name: option for name, option in options.items() if name in supported}
    return json.dumps(value, ensure_ascii=ensure_ascii, **layout)


def _raise_exception(message: str) -> NoReturn:
    raise TemplateError(message)
