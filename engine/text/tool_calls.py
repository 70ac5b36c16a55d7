"""Tool calls as models write them: their two formats, with a grammar and a prompt for each."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

from klpm.engine.text.grammars import json_rule


@dataclass(frozen=True)
class ToolFormat:
    opening: str
    """Without one, a reply is either calls or text, and a brace at its start tells which."""
    closing: str
    arguments_key: str
    separator: str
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
        opening, closing = (
            f"<[{added[tag]}]>" if tag in added else json.dumps(tag) if tag else ""
            for tag in (self.opening, self.closing)
        )
        rules, options = {}, []
        for index, (name, schema) in enumerate(schemas.items()):
            rules[f"arguments_{index}"] = json_rule({"type": "object", **schema}, "tools")
            before, after = map(json.dumps, self._around(name))
            options.append(f"{before} arguments_{index} {after}")
        more = f" ({json.dumps(self.separator)} call)*" * (several and self.is_parallel)
        call = f"{opening} ({' | '.join(options)}) {closing}"
        return {"calls": "call" + more, "call": call, **rules}

    def _around(self, name: str) -> tuple[str, str]:
        newline = "\n" * bool(self.opening)
        return f'{newline}{{"name": {json.dumps(name)}, "{self.arguments_key}": ', "}" + newline


FORMATS = MappingProxyType(
    {
        "hermes": ToolFormat("<tool_call>", "</tool_call>", "arguments", "\n"),
        "llama3_json": ToolFormat("", "", "parameters", "; ", is_parallel=False),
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
        calls = [call["function"] for call in message.get("tool_calls", ())]
        written = (
            format.write(c["name"], json.dumps(c["arguments"], ensure_ascii=False)) for c in calls
        )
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
    if name == "auto":
        if "[TOOL_CALLS]" in (template := chat_template or ""):  # Mistral's own format.
            return replace(FORMATS["hermes"], is_supported=False)
        name = "llama3_json" if "tools" in template and "<tool_call>" not in template else "hermes"
    return FORMATS[name]
