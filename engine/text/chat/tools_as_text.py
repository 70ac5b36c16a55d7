"""Rewrites messages for a chat template that cannot show tools, calls or their results."""

import json
from collections.abc import Sequence

from klpm.engine.text.chat.messages import Message
from klpm.engine.text.chat.traits import Tools
from klpm.engine.text.replies.tool_calls import ToolFormat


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
    """Results and the user's next words are one turn, since templates want roles to alternate."""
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
