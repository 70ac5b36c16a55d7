"""Tool calls as models write them: their two formats, with a grammar and a prompt for each."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

from klpm.engine.text.grammars import json_rule


@dataclass(frozen=True, kw_only=True)
class ToolFormat:
    opening: str
    """The tag before a call. If empty, a reply that starts with a brace is read as calls."""
    closing: str
    arguments_key: str
    separator: str
    """Between two calls."""
    is_parallel: bool = True
    """Llama 3's template refuses a message with two calls, so no reply may have two."""
    is_supported: bool = True

    def write(self, name: str, arguments: str) -> str:
        before, after = self._around(name)
        return self.opening + before + arguments + after + self.closing

    def rules(
        self, schemas: Mapping[str, Mapping[str, Any]], several: bool, added: Mapping[str, int]
    ) -> dict[str, str]:
        """Lark rules in which `calls` is one or more calls of these functions.

        A tag that is one of the tokenizer's `added` tokens matches only by its id.
        """
        argument_rules = {}
        alternatives = []
        for index, (name, schema) in enumerate(schemas.items()):
            argument_rules[f"arguments_{index}"] = json_rule({"type": "object", **schema}, "tools")
            before, after = self._around(name)
            alternatives.append(f"{json.dumps(before)} arguments_{index} {json.dumps(after)}")
        any_function = " | ".join(alternatives)
        call = f"{_tag_rule(self.opening, added)} ({any_function}) {_tag_rule(self.closing, added)}"
        calls = "call"
        if several and self.is_parallel:
            calls = f"call ({json.dumps(self.separator)} call)*"
        return {"calls": calls, "call": call, **argument_rules}

    def _around(self, name: str) -> tuple[str, str]:
        """The text before and after the arguments, inside any tags."""
        before = f'{{"name": {json.dumps(name)}, "{self.arguments_key}": '
        after = "}"
        if self.opening:
            return "\n" + before, after + "\n"
        return before, after


def _tag_rule(tag: str, added: Mapping[str, int]) -> str:
    if tag in added:
        return f"<[{added[tag]}]>"
    return json.dumps(tag) if tag else ""


FORMATS = MappingProxyType(
    {
        "hermes": ToolFormat(
            opening="<tool_call>", closing="</tool_call>", arguments_key="arguments", separator="\n"
        ),
        "llama3_json": ToolFormat(
            opening="", closing="", arguments_key="parameters", separator="; ", is_parallel=False
        ),
    }
)


def spell_out_tools(
    messages: Sequence[dict[str, Any]], tools: Sequence[Mapping[str, Any]], format: ToolFormat
) -> list[dict[str, Any]]:
    """For a chat template that knows no tools and would drop them: puts them into the text.

    Takes messages as templates do, with text for content and objects for arguments.
    """
    spelled = []
    for message in messages:
        written = []
        for call in message.get("tool_calls", ()):
            function = call["function"]
            arguments = json.dumps(function["arguments"], ensure_ascii=False)
            written.append(format.write(function["name"], arguments))
        spelled.append({**message, "content": message["content"] + format.separator.join(written)})
    if not tools:
        return spelled
    listing = "\n".join(json.dumps(tool["function"], ensure_ascii=False) for tool in tools)
    example = format.write("NAME", "{...}")
    guide = f"You can call these functions:\n{listing}\nCall one like this:\n{example}"
    if spelled[0]["role"] == "system":
        guide = spelled.pop(0)["content"] + "\n\n" + guide
    return [{"role": "system", "content": guide}, *spelled]


def format_for(name: str, chat_template: str | None) -> ToolFormat:
    """`auto` goes by the template. One that knows no tools is taught the Hermes format."""
    if name != "auto":
        return FORMATS[name]
    template = chat_template or ""
    if "[TOOL_CALLS]" in template:  # Mistral's own format.
        return replace(FORMATS["hermes"], is_supported=False)
    if "tools" in template and "<tool_call>" not in template:
        return FORMATS["llama3_json"]
    return FORMATS["hermes"]
