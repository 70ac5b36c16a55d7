"""Renders chat messages as transformers does, without the seconds that it takes to import."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from os.path import commonprefix
from typing import Any, NoReturn

from jinja2 import TemplateError, nodes
from jinja2.ext import Extension, loopcontrols
from jinja2.parser import Parser
from jinja2.sandbox import ImmutableSandboxedEnvironment

from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.chat.messages import (
    Message,
    Tools,
    Verbatim,
    plain_messages,
    plain_tools,
    with_calls_as_text,
    with_results_from_user,
    with_tools_as_text,
)
from klpm.engine.text.replies.parts import CallArguments, CallStart, joined
from klpm.engine.text.replies.reply_parser import ReplyParser
from klpm.engine.text.replies.tool_calls import FORMATS, ToolFormat, json_object
from klpm.engine.text.replies.tool_parser import Callables

_END_MARK = "KLPM_CONTINUES_HERE"
_FUNCTION = "sample_function"
_QUESTION = "A sample question"
_VALUE = "A sample value"
_SAMPLE = "A sample text"


@dataclass(frozen=True, kw_only=True)
class TemplateTraits:
    """What a template can show, as found by rendering samples."""

    shows_system: bool
    shows_developer: bool
    shows_tools: bool
    needs_whole_tools: bool
    """Whether it fails on a tool without a description or parameters."""
    shows_calls: bool
    """False without `shows_tools`, since klpm then teaches the model a format of its own choice."""
    shows_verbatim_arguments: bool
    """Whether it can write a call whose arguments are no JSON object."""
    shows_results: bool
    call_format: ToolFormat | None
    """None if the template has a format that no parser reads."""


class ChatTemplate:
    def __init__(self, source: str, named_tokens: Mapping[str, str]) -> None:
        """Raises jinja2's TemplateSyntaxError."""
        # A template comes with the model, so it is untrusted code.
        environment = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=[loopcontrols, _GenerationTag]
        )
        environment.filters["tojson"] = _to_json
        environment.globals["raise_exception"] = _raise_exception
        environment.globals["strftime_now"] = lambda pattern: datetime.now().strftime(pattern)
        self._template = environment.from_string(source)
        self._named_tokens = named_tokens
        self.traits = _probe(self._render_sample)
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
            tools = plain_tools(tools, fill_in=self.traits.needs_whole_tools)
            text = self._render_with_tools(plain, tools, format, variables)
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
        """Returns "" if the template raises. `asks` adds the generation prompt."""
        try:
            return self._render(messages, {"tools": tools, "add_generation_prompt": asks})
        except Exception:  # That is how a template says that it cannot show something.
            return ""


def _probe(render: Callable[[list[Message], Tools | None, bool], str]) -> TemplateTraits:
    text = {"type": "string", "description": "A text"}
    schema = {"type": "object", "properties": {"text": text}, "required": ["text"]}
    function = {"name": _FUNCTION, "description": "A function", "parameters": schema}
    tools = [{"type": "function", "function": function}]
    bare_tool = {"type": "function", "function": {"name": _FUNCTION}}
    call = {"id": "1", "function": {"name": _FUNCTION, "arguments": {"text": _VALUE}}}
    broken_call = {"id": "1", "function": {"name": _FUNCTION, "arguments": _VALUE}}
    question, calling, miscalling, result = plain_messages(
        [
            {"role": "user", "content": _QUESTION},
            {"role": "assistant", "tool_calls": [call]},
            {"role": "assistant", "tool_calls": [broken_call]},
            {"role": "tool", "tool_call_id": "1", "content": _SAMPLE},
        ]
    )

    def opening_with(role: str) -> str:
        return render([{"role": role, "content": _SAMPLE}, question], None, True)

    asked = render([question], tools, True)
    called = render([question, calling], tools, False)
    shows_tools = _FUNCTION in asked
    shows_calls = shows_tools and _VALUE in called
    call_format: ToolFormat | None = None
    if shows_calls:
        call_format = _format_that_reads(called, asked, schema)
        shows_results = _SAMPLE in render([question, calling, result], tools, True)
    else:
        if not shows_tools or FORMATS["hermes"].opening in asked:
            call_format = FORMATS["hermes"]
        # A special form for results fits only after the template's own form for calls.
        shows_results = "sample_role" in opening_with("sample_role")
    return TemplateTraits(
        shows_system=_SAMPLE in opening_with("system"),
        shows_developer=_SAMPLE in opening_with("developer"),
        shows_tools=shows_tools,
        needs_whole_tools=shows_tools and not render([question], [bare_tool], True),
        shows_calls=shows_calls,
        shows_verbatim_arguments=_VALUE in render([question, miscalling], tools, False),
        shows_results=shows_results,
        call_format=call_format,
    )


def _format_that_reads(called: str, asked: str, schema: Mapping[str, Any]) -> ToolFormat | None:
    for format in FORMATS.values():
        # A tagged call is found anywhere after the question. Any other must open the reply.
        reply = called.rpartition(_QUESTION)[2]
        if not format.opening:
            reply = called[len(commonprefix([called, asked])) :]  # noqa: RUF071
        parser = ReplyParser(None, Callables(format=format, functions={_FUNCTION: schema}))
        parts = joined(parser.feed(reply, is_last=True))
        arguments = [json_object(part.text) for part in parts if isinstance(part, CallArguments)]
        if parser.has_called and CallStart(_FUNCTION) in parts and arguments == [{"text": _VALUE}]:
            return format
    return None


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
    """Replaces Jinja's filter, which sorts keys and escapes HTML, unlike models' training text."""
    if isinstance(value, Verbatim):
        return str(value)
    supported = ("indent", "separators", "sort_keys")
    layout = {name: option for name, option in options.items() if name in supported}
    return json.dumps(value, ensure_ascii=ensure_ascii, **layout)


def _raise_exception(message: str) -> NoReturn:
    raise TemplateError(message)
