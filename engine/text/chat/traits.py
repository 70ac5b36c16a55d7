"""Finds out what a chat template can show, by rendering samples."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os.path import commonprefix
from typing import Any

from klpm.engine.text.chat.messages import Message, plain_messages
from klpm.engine.text.replies.parts import CallArguments, CallStart, joined
from klpm.engine.text.replies.reply_parser import ReplyParser
from klpm.engine.text.replies.tool_calls import FORMATS, ToolFormat, json_object
from klpm.engine.text.replies.tool_parser import Callables

Tools = Sequence[Mapping[str, Any]]
Render = Callable[[list[Message], Tools | None, bool], str]
"""Takes messages, tools and whether to add the generation prompt. Gives "" if rendering fails."""

_FUNCTION = "sample_function"
_QUESTION = "A sample question"
_VALUE = "A sample value"
_SAMPLE = "A sample text"


@dataclass(frozen=True, kw_only=True)
class TemplateTraits:
    shows_system: bool
    shows_developer: bool
    shows_tools: bool
    shows_calls: bool
    """False without `shows_tools`, since klpm then teaches the model a format of its own choice."""
    shows_verbatim_arguments: bool
    """Whether it can write a call whose arguments are no JSON object."""
    shows_results: bool
    call_format: ToolFormat | None
    """None if the template has a format that no parser reads."""


def probe(render: Render) -> TemplateTraits:
    text = {"type": "string", "description": "A text"}
    schema = {"type": "object", "properties": {"text": text}, "required": ["text"]}
    function = {"name": _FUNCTION, "description": "A function", "parameters": schema}
    tools = [{"type": "function", "function": function}]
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
