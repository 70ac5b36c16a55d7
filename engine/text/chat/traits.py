"""Finds out what a chat template can show, by rendering sample conversations."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import filterfalse
from os.path import commonprefix
from types import MappingProxyType
from typing import Any

from klpm.engine.text.chat.messages import INSTRUCTION_ROLES, Message, Tools, plain_messages
from klpm.engine.text.replies.parts import CallArguments, joined
from klpm.engine.text.replies.reasoning import ReasoningTags, reasoning_tags
from klpm.engine.text.replies.reply_parser import ReplyParser
from klpm.engine.text.replies.tool_calls import FORMATS, ToolFormat, json_object
from klpm.engine.text.replies.tool_parser import Callables

Render = Callable[[list[Message], Mapping[str, Any]], str]
"""Takes messages and the template's other variables."""

SAMPLE_FUNCTION = "sample_function"
_QUESTION = "A sample question"
_VALUE = "A sample value"
_SAMPLE = "A sample text"
_SCHEMA = {
    "type": "object",
    "properties": {"text": {"type": "string", "description": "A text"}},
    "required": ["text"],
}
_KEYWORDS = ("description", "type", "properties", "required", "nullable", "items", "enum")
_DECLARATION = {"name": SAMPLE_FUNCTION, "description": "A function", "parameters": _SCHEMA}
SAMPLE_TOOLS = ({"type": "function", "function": _DECLARATION},)

_PATHS = MappingProxyType(
    {
        "start": (),
        "opening": ("system",),
        "user": ("user",),
        "assistant": ("user", "assistant"),
        "call": ("user", "call"),
        "tool": ("user", "call", "tool"),
    }
)
"""For each place in a conversation, the usual way there."""
_ENDINGS = MappingProxyType(
    {
        **dict.fromkeys(INSTRUCTION_ROLES, ("user", "assistant", "user")),
        "user": ("assistant", "user"),
        "assistant": ("user",),
        "call": ("tool", "assistant", "user"),
        "tool": ("assistant", "user"),
    }
)
"""For each kind of message, the usual way on. Some templates object only several turns later."""


@dataclass(frozen=True, kw_only=True)
class Order:
    """The orders of messages that a template shows in full, and in place.

    A message's *kind* is its role, or "call" for a reply with calls. A *place* is "start", or is
    after a kind: "opening" after an instruction that comes first, and "instruction" after others.
    """

    steps: frozenset[tuple[str, str]]
    """Each is a place, and a kind that may come next, or "end"."""
    needs_user: bool

    def allows(self, place: str, kind: str) -> bool:
        """Nothing is known of other roles, or of a template that is not for conversations."""
        is_known = kind in (*_ENDINGS, "end") and place in (*_PATHS, "instruction")
        return (place, kind) in self.steps or not (is_known and ("start", "user") in self.steps)


@dataclass(frozen=True, kw_only=True)
class TemplateTraits:
    knows_developer: bool
    shows_empty_reply: bool
    thought_key: str | None
    """The key of past reasoning, if that is not one of the usual two."""
    inline_thought: tuple[str, str] | None
    """The text around past reasoning, if the template shows it only as part of the content."""
    reasoning_tags: ReasoningTags | None
    shows_tools: bool
    moves_tools: bool
    """Whether it shows them at the user's last message, which would spoil the cache."""
    needs_whole_tools: bool
    """Whether it fails on a tool without a description or parameters."""
    hidden_keys: tuple[str, ...]
    """The names of parameters that it leaves out, as it takes them for a schema's keywords."""
    needs_named_results: bool
    shows_calls: bool
    """False without `shows_tools`, since klpm then teaches the model a format of its own choice."""
    shows_text_beside_calls: bool
    shows_several_calls: bool
    shows_verbatim_arguments: bool
    """Whether it can write a call whose arguments are no JSON object."""
    writes_python: bool
    """Whether it writes an argument as `True` and not as `true`."""
    call_format: ToolFormat | None
    """None if the template has a format that no parser reads."""
    order_with_tools: Order
    order_without_tools: Order


def kind_of(message: Message) -> str:
    is_call = message["role"] == "assistant" and "tool_calls" in message
    return "call" if is_call else str(message["role"])


def place_after(place: str, kind: str) -> str:
    if kind in INSTRUCTION_ROLES:
        return "opening" if place == "start" else "instruction"
    return kind


def first_missing(texts: Iterable[str], prompt: str) -> str | None:
    """The first of `texts` that does not follow the one before it in the prompt."""
    at = 0
    for text in texts:
        at = prompt.find(text, at)
        if at < 0:
            return text
    return None


def probe(source: str, render: Render) -> TemplateTraits:
    samples = _Samples(render)
    show, tools = samples.show, SAMPLE_TOOLS
    question = {"role": "user", "content": _QUESTION}
    result = {"role": "tool", "tool_call_id": "1", "content": _SAMPLE}

    def opening_with(role: str) -> str:
        return show([{"role": role, "content": _SAMPLE}, question])

    def reply_with(*arguments: object, **fields: str) -> str:
        return show([question, {**_calling(*arguments), **fields}], tools, asks=False)

    def shows_thought(**fields: str) -> bool:
        reply, after = {"role": "assistant"}, question
        if shows_calls:  # Many templates keep reasoning only until the user's next message.
            reply, after = _calling({"text": _VALUE}), {**result, "content": _VALUE}
        return _SAMPLE in show([question, {**reply, **fields}, after], tools)

    asked, called = show([question], tools), reply_with({"text": _VALUE})
    shows_tools = SAMPLE_FUNCTION in asked
    shows_calls = shows_tools and _VALUE in called
    if shows_calls:
        call_format = _format_that_reads(called, asked)
        shows_results = _SAMPLE in show([question, _calling({"text": _VALUE}), result], tools)
    else:
        taught = (FORMATS[name] for name in ("hermes", "granite") if FORMATS[name].opening in asked)
        call_format = next(taught, None) if shows_tools else FORMATS["hermes"]
        # A special form for results fits only after the template's own form for calls.
        shows_results = "sample_role" in opening_with("sample_role")

    tags = reasoning_tags("auto", source)
    keys = [key for key in ("reasoning", "thinking") if shows_thought(**{key: _SAMPLE})]
    inline = None
    if tags and not keys and shows_thought(content=_SAMPLE.join(tags)):
        inline = _around_thought(tags, show([question], enable_thinking=False))
    called_with_text = reply_with({"text": _VALUE}, content=_SAMPLE)
    answered = [result | {"content": ""}, {"role": "assistant", "content": _VALUE}, question]
    later = show([question, {**_calling({"text": _VALUE}), "content": _SAMPLE}, *answered], tools)
    unnamed = [question, _calling({"text": _VALUE}), result | {"tool_call_id": "2"}]

    def shows_key(key: str) -> bool:
        properties = {key: {"type": "string", "description": _SAMPLE}}
        function = {**_DECLARATION, "parameters": {"type": "object", "properties": properties}}
        return _SAMPLE in show([question], [{"type": "function", "function": function}])

    second_turn = show([question, {"role": "assistant", "content": _SAMPLE}, question], tools)
    bare_tool = {"type": "function", "function": {"name": SAMPLE_FUNCTION}}
    return TemplateTraits(
        # Many templates print any role, also one that their model has never seen.
        knows_developer=bool(re.search("[\"']developer[\"']", source))
        and _SAMPLE in opening_with("developer"),
        shows_empty_reply=bool(show([question, {"role": "assistant"}, question])),
        thought_key="thinking" if keys == ["thinking"] else None,
        inline_thought=inline,
        reasoning_tags=tags,
        shows_tools=shows_tools,
        moves_tools=0 <= second_turn.find(_SAMPLE) < second_turn.rfind(SAMPLE_FUNCTION),
        needs_whole_tools=shows_tools and not show([question], [bare_tool]),
        hidden_keys=tuple(filterfalse(shows_key, _KEYWORDS)) if shows_key("text") else (),
        needs_named_results=shows_calls and shows_results and not show(unnamed, tools),
        shows_calls=shows_calls,
        shows_text_beside_calls=not any(
            first_missing((_SAMPLE, _VALUE), each)
            for each in (called_with_text, later or called_with_text)
        ),
        shows_several_calls=reply_with({"text": _VALUE}, {"text": _VALUE}).count(_VALUE) > 1,
        shows_verbatim_arguments=_VALUE in reply_with(_VALUE),
        writes_python="True" in reply_with({"text": True}).rpartition(_QUESTION)[2],
        call_format=call_format,
        order_with_tools=samples.order(tools if shows_tools else None, shows_calls, shows_results),
        order_without_tools=samples.order(None, shows_calls, shows_results),
    )


class _Samples:
    def __init__(self, render: Render) -> None:
        self._render = render

    def show(
        self,
        messages: Sequence[Mapping[str, Any]],
        tools: Tools | None = None,
        asks: bool = True,
        **variables: object,
    ) -> str:
        """Returns "" if the template raises. `asks` adds the generation prompt."""
        variables |= {"tools": tools and list(tools), "add_generation_prompt": asks}
        try:
            return self._render(plain_messages(messages), variables)
        except Exception:  # That is how a template says that it cannot show something.
            return ""

    def order(self, tools: Tools | None, shows_calls: bool, shows_results: bool) -> Order:
        def shows(*kinds: str) -> bool:
            if not shows_calls:
                kinds = tuple("assistant" if kind == "call" else kind for kind in kinds)
            texts = [f"Sample{index}." for index in range(len(kinds))]
            prompt = self.show(list(map(_sample_message, kinds, texts)), tools)
            is_shown = bool(prompt) and first_missing(texts, prompt) is None
            has_tools = not tools or SAMPLE_FUNCTION in prompt
            return is_shown and has_tools and (shows_results or "tool" not in kinds)

        def may_follow(path: Sequence[str], kind: str) -> bool:
            if kind == "call" and not shows_results:
                return shows(*path, kind, "user")
            is_mid_turn = kind in INSTRUCTION_ROLES and bool(
                {"user", "call", "tool"} & {*path[-1:]}
            )
            if is_mid_turn and not shows(*path, kind, "assistant", "user"):
                return False
            return shows(*path, kind, *_ENDINGS[kind])

        paths: dict[str, Sequence[str]] = dict(_PATHS)
        for place in ("user", "assistant", "opening"):
            if may_follow(paths[place], "system"):
                paths.setdefault("instruction", (*paths[place], "system"))
        steps = {(place, "end") for place, path in paths.items() if shows(*path)}
        for place, path in paths.items():
            steps |= {(place, kind) for kind in _ENDINGS if may_follow(path, kind)}
        if ("start", "user") not in steps and shows("user"):  # It is for a single question.
            steps.add(("start", "user"))
            if shows("system", "user"):
                steps |= {("start", "system"), ("opening", "user")}
        needs_user = shows("user", "assistant") and not shows("assistant")
        return Order(steps=frozenset(steps), needs_user=needs_user)


def _sample_message(kind: str, text: str) -> Message:
    if kind == "call":
        return _calling({"text": text})
    return {"role": kind, "content": text, "tool_call_id": "1" if kind == "tool" else None}


def _calling(*arguments: object) -> Message:
    functions = [{"name": SAMPLE_FUNCTION, "arguments": each} for each in arguments]
    return {"role": "assistant", "tool_calls": [{"id": "1", "function": f} for f in functions]}


def _around_thought(tags: ReasoningTags, prompt_without_thinking: str) -> tuple[str, str]:
    """Takes the line breaks from the empty block that turns thinking off, if there is one."""
    opening, closing = map(re.escape, tags)
    empty_block = re.search(rf"({opening}\n)(\n{closing}\n*)\Z", prompt_without_thinking)
    return (empty_block[1], empty_block[2]) if empty_block else tags


def _format_that_reads(called: str, asked: str) -> ToolFormat | None:
    for format in FORMATS.values():
        # A tagged call is found anywhere after the question. Any other must open the reply.
        reply = called.rpartition(_QUESTION)[2]
        if not format.opening or any(format.around_text):
            reply = called[len(commonprefix([called, asked])) :]  # noqa: RUF071
        parser = ReplyParser(None, Callables(format=format, functions={SAMPLE_FUNCTION: _SCHEMA}))
        parts = joined(parser.feed(reply, is_last=True))
        arguments = [json_object(part.text) for part in parts if isinstance(part, CallArguments)]
        if parser.has_called and format.opening in reply and arguments == [{"text": _VALUE}]:
            return format
    return None
