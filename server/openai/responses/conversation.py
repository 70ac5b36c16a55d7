"""From items to the messages that chat completions would be sent for the same conversation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from klpm.server.openai.responses import items
from klpm.server.openai.responses.functions import flat_name

ChatMessage = dict[str, Any]


@dataclass
class _Turn:
    """The items of one reply of the assistant, which become one message."""

    thoughts: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    calls: list[dict[str, Any]] = field(default_factory=list)

    def takes(self, item: items.Item) -> bool:
        """Text ends a turn, unless the turn goes on to call functions."""
        return isinstance(item, items.FunctionCall) or bool(self.calls) or not self.texts

    def add(self, item: items.Message | items.Reasoning | items.FunctionCall) -> None:
        if isinstance(item, items.Message):
            self.texts.append(_text(item.content))
        elif isinstance(item, items.Reasoning):
            self.thoughts.append(_text(item.content or item.summary))
        else:
            name = flat_name(item.namespace, item.name)
            function = {"name": name, "arguments": item.arguments}
            self.calls.append({"id": item.call_id, "type": "function", "function": function})

    def message(self) -> ChatMessage:
        message: ChatMessage = {"role": "assistant", "content": "".join(self.texts)}
        if any(self.thoughts):
            message["reasoning_content"] = "".join(self.thoughts)
        if self.calls:
            message["tool_calls"] = self.calls
        return message


def chat_messages(instructions: str | None, history: Sequence[items.Item]) -> list[ChatMessage]:
    entries: list[ChatMessage | _Turn] = []
    if instructions:
        entries.append({"role": "system", "content": instructions})
    for item in history:
        if isinstance(item, items.FunctionCallOutput):
            output = _text(item.output)
            entries.append({"role": "tool", "content": output, "tool_call_id": item.call_id})
        elif isinstance(item, items.Message) and item.role != "assistant":
            entries.append({"role": item.role, "content": _text(item.content)})
        else:
            turn = entries[-1] if entries else None
            if not isinstance(turn, _Turn) or not turn.takes(item):
                turn = _Turn()
                entries.append(turn)
            turn.add(item)
    return [entry.message() if isinstance(entry, _Turn) else entry for entry in entries]


def _text(parts: Sequence[items.TextPart | items.RefusalPart]) -> str:
    return "\n".join(part.text for part in parts)
