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
from klpm.engine.text.chat.fitting import fit
from klpm.engine.text.chat.messages import (
    INSTRUCTION_ROLES,
    Message,
    Tools,
    Verbatim,
    plain_messages,
    plain_tools,
)
from klpm.engine.text.chat.splices import Splices
from klpm.engine.text.chat.traits import SAMPLE_FUNCTION, SAMPLE_TOOLS, first_missing, probe
from klpm.engine.text.replies.tool_calls import FORMATS, ToolFormat

_END_MARK = "KLPM_CONTINUES_HERE"
_CHECKED_ROLES = (*INSTRUCTION_ROLES, "user", "assistant", "tool")
"""Only a template knows what another role means, which may be to show nothing."""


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
        self.traits = probe(source, self._render)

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
        if continue_final_message:
            plain[-1]["content"] += _END_MARK + " "  # The space shows whether the template trims.
        splices = Splices(self._named_tokens.get("eos_token", ""))
        try:
            tools = plain_tools(tools, fill_in=self.traits.needs_whole_tools)
            fitted = fit(plain, tools, self.traits, tool_format or FORMATS["hermes"], splices)
            variables = {**variables, "tools": tools if tools and self.traits.shows_tools else None}
            text = splices.apply(self._render_with_tools_in_place(fitted, variables))
            lost = self._first_lost(fitted, variables)
        except Exception as error:  # A template can fail in any way that Python can.
            raise _refusal(f"the chat template failed: {error}") from None
        if lost:
            raise _refusal(f"the chat template drops or moves {splices.without_marks(lost)[:80]}")
        return _cut_at_mark(text) if continue_final_message else text

    def _render_with_tools_in_place(
        self, messages: list[Message], variables: Mapping[str, Any]
    ) -> str:
        """Tools that the template would move to the user's last message stay at the first."""
        users = [index for index, message in enumerate(messages) if message["role"] == "user"]
        if variables["tools"] and self.traits.moves_tools and len(users) > 1:
            head, unasked = messages[: users[0] + 1], {**variables, "add_generation_prompt": False}
            bare_head = self._render(head, {**unasked, "tools": None})
            bare = self._render(messages, {**variables, "tools": None})
            if bare.startswith(bare_head):
                return self._render(head, unasked) + bare.removeprefix(bare_head)
        return self._render(messages, variables)

    def _first_lost(self, messages: list[Message], variables: Mapping[str, Any]) -> str | None:
        """Renders the conversation with labels for its texts, which a template may escape."""
        labelled: dict[str, Message] = {}

        def label(message: Message) -> str:
            text = f"KLPM{len(labelled)}X"
            labelled[text] = message
            return text

        outline = []
        for message in messages:
            brief = dict(message)
            if message["role"] in _CHECKED_ROLES and message["content"].strip():
                brief["content"] = label(message)
            if message["role"] == "assistant" and "tool_calls" in message:
                brief["tool_calls"] = [
                    {
                        **call,
                        "function": {**call["function"], "arguments": {"text": label(message)}},
                    }
                    for call in message["tool_calls"]
                ]
            outline.append(brief)
        tools = variables["tools"] and list(SAMPLE_TOOLS)
        prompt = self._render(outline, {**variables, "tools": tools})
        if missing := first_missing(labelled, prompt):
            lost = labelled[missing]
            return f"this {lost['role']} message: {lost['content'] or 'tool_calls'}"
        return "tools" if tools and SAMPLE_FUNCTION not in prompt else None

    def _render(self, messages: list[Message], variables: Mapping[str, Any]) -> str:
        defaults = {"documents": None, **self._named_tokens}
        return self._template.render({**defaults, **variables, "messages": messages})


def _refusal(reason: str) -> InvalidRequestError:
    one_line = " ".join(reason.split())  # It may quote a message, with a lone surrogate.
    return InvalidRequestError(one_line.encode(errors="replace").decode(), "messages")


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
