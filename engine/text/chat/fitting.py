"""Fits a conversation to what its template can show. One that fits already is not changed.

Messages are joined or change their role, but never move, and a change depends only on the messages
before it. So a later message leaves the tokens of earlier ones as they were, and they stay cached.
"""

import json
from collections.abc import Sequence

from klpm.engine.text.chat.messages import INSTRUCTION_ROLES, Message, Tools
from klpm.engine.text.chat.past_calls import PastCalls
from klpm.engine.text.chat.splices import Splices
from klpm.engine.text.chat.traits import Order, TemplateTraits, kind_of, place_after
from klpm.engine.text.replies.schemas import with_marked_keys
from klpm.engine.text.replies.tool_calls import ToolFormat

_THOUGHT_KEYS = ("reasoning_content", "reasoning")


def fit(
    messages: list[Message],
    tools: Tools,
    traits: TemplateTraits,
    format: ToolFormat,
    splices: Splices,
) -> list[Message]:
    """Changes plain messages and tools. `splices` must then finish the rendered text."""
    for message in messages:
        if message["role"] == "developer" and not traits.knows_developer:
            message["role"] = "system"
        if message["role"] == "tool" and traits.needs_named_results:
            message.setdefault("name", "unknown")
    for function in (tool["function"] for tool in tools if traits.hidden_keys):
        if schema := function.get("parameters"):
            function["parameters"] = with_marked_keys(schema, traits.hidden_keys, splices.nothing)
    if tools and not traits.shows_tools:
        _describe_tools(messages, tools, format)
    shows_tools = tools and traits.shows_tools
    turns = _Turns(traits.order_with_tools if shows_tools else traits.order_without_tools, splices)
    for message in messages:
        turns.add(message)
    fitted = turns.finish()

    calls = PastCalls(traits, format, splices)
    for message in fitted:
        if message["role"] == "assistant":
            _place_thought(message, traits)
        calls.fit(message)
        if kind_of(message) == "assistant" and not (message["content"] or traits.shows_empty_reply):
            message["content"] = splices.nothing
    return fitted


class _Turns:
    """Puts messages in an order that the template takes."""

    def __init__(self, order: Order, splices: Splices) -> None:
        self._order = order
        self._splices = splices
        self._turns: list[list[Message]] = []
        """Each will be one message, with the role of its first."""
        self._place = "start"
        self._stands_for: str | None = None
        """The role of the last turn, if it became the user's."""

    def add(self, message: Message) -> None:
        kind = kind_of(message)
        if kind == "tool" and (self._stands_for == "tool" or not self._allows(kind)):
            text = f"<tool_response>\n{message['content']}\n</tool_response>"
            self._add_for_user({"role": "user", "content": text}, stands_for=kind)
        elif kind in INSTRUCTION_ROLES and not self._allows(kind):
            if self._place in ("start", "assistant", "call"):
                self._add_for_user({**message, "role": "user"}, stands_for=kind)
            else:
                self._join(message, "\n\n")
        elif kind == "user":
            self._add_for_user(message, stands_for=None)
        elif self._allows(kind):
            self._append(message)
        elif self._place == "assistant":
            self._join(message, "\n\n")
            self._place = kind
        else:
            self._add_empty_user()
            self._append(message)

    def finish(self) -> list[Message]:
        if not self._allows("end") and self._place in ("opening", "instruction"):
            self._add_empty_user()
        messages = list(map(_as_one, self._turns))
        roles = [message["role"] for message in messages]
        if self._order.needs_user and "user" not in roles and {"assistant", "tool"} & {*roles}:
            first = next(i for i, role in enumerate(roles) if role not in INSTRUCTION_ROLES)
            messages.insert(first, {"role": "user", "content": self._splices.nothing})
        return messages

    def _add_for_user(self, message: Message, stands_for: str | None) -> None:
        if self._stands_for or (self._place == "user" and not self._allows("user")):
            self._join(message, "\n" if self._stands_for == "tool" else "\n\n")
        else:
            if not self._allows("user"):
                self._append({"role": "assistant", "content": self._splices.no_reply})
            self._append(message)
        self._stands_for = stands_for

    def _add_empty_user(self) -> None:
        self._add_for_user({"role": "user", "content": self._splices.nothing}, stands_for=None)

    def _allows(self, kind: str) -> bool:
        return self._order.allows(self._place, kind)

    def _append(self, message: Message) -> None:
        self._turns.append([message])
        self._place = place_after(self._place, kind_of(message))
        self._stands_for = None

    def _join(self, message: Message, glue: str) -> None:
        self._turns[-1].append({**message, "content": glue + message["content"]})


def _as_one(turn: Sequence[Message]) -> Message:
    if len(turn) == 1:
        return turn[0]
    message = {**turn[0], "content": "".join(each["content"] for each in turn)}
    if thoughts := [each["reasoning"] for each in turn if "reasoning" in each]:
        message |= dict.fromkeys(_THOUGHT_KEYS, "\n\n".join(map(str, thoughts)))
    if calls := [call for each in turn for call in each.get("tool_calls", ())]:
        message["tool_calls"] = calls
    return message


def _place_thought(reply: Message, traits: TemplateTraits) -> None:
    if "reasoning" not in reply:
        return
    if traits.thought_key:
        reply[traits.thought_key] = reply["reasoning"]
    elif traits.inline_thought:
        reply["content"] = str(reply["reasoning"]).join(traits.inline_thought) + reply["content"]


def _describe_tools(messages: list[Message], tools: Tools, format: ToolFormat) -> None:
    listing = "\n".join(json.dumps(tool["function"], ensure_ascii=False) for tool in tools)
    arguments = format.spell({"KEY": "VALUE"}) if format.arguments == "xml" else "{...}"
    example = format.write([("NAME", arguments)])
    guide = f"You can call these functions:\n{listing}\nCall one like this:\n{example}"
    if messages[0]["role"] == "system":
        messages[0]["content"] += f"\n\n{guide}"
    else:
        messages.insert(0, {"role": "system", "content": guide})
