"""Tool calls as models write them: their two formats, a grammar for each, and a parser."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

from klpm.engine.text.grammars import json_rule

_BETWEEN_CALLS = " \t\r\n;,"


class ToolCall(NamedTuple):
    name: str
    arguments: str
    """A JSON object."""


@dataclass(frozen=True)
class ToolFormat:
    opening: str
    """Without one, a reply is either calls or text, and a brace at its start tells which."""
    closing: str
    arguments_key: str
    separator: str

    def write(self, name: str, arguments: str) -> str:
        before, after = self._around(name)
        return before + arguments + after

    def rules(self, schemas: Mapping[str, Mapping[str, Any]], several: bool) -> dict[str, str]:
        """Lark rules in which `calls` is one or more calls of these functions."""
        rules, options = {}, []
        for index, (name, schema) in enumerate(schemas.items()):
            rules[f"arguments_{index}"] = json_rule({"type": "object", **schema}, "tools")
            before, after = map(json.dumps, self._around(name))
            options.append(f"{before} arguments_{index} {after}")
        more = f" ({json.dumps(self.separator)} call)*" * several
        return {"calls": "call" + more, "call": " | ".join(options), **rules}

    def _around(self, name: str) -> tuple[str, str]:
        newline = "\n" * bool(self.opening)
        head = f'{{"name": {json.dumps(name)}, "{self.arguments_key}": '
        return self.opening + newline + head, "}" + newline + self.closing


FORMATS = MappingProxyType(
    {
        "hermes": ToolFormat("<tool_call>", "</tool_call>", "arguments", "\n"),
        "llama3_json": ToolFormat("", "", "parameters", "; "),
    }
)


class ToolParser:
    """Passes text on until a call may begin, and holds the rest for `finish`.

    Calls are only ever read from the whole text, so how it was cut cannot matter.
    """

    def __init__(self, format: ToolFormat, names: Collection[str], several: bool = True) -> None:
        """Unless `several`, calls after the first are dropped."""
        self._format, self._names, self._most = format, names, None if several else 1
        self._held: list[str] = []
        self._is_calling: bool | None = None

    def feed(self, piece: str) -> str:
        if self._is_calling is False:
            return piece
        self._held.append(piece)
        opening = self._format.opening
        if self._is_calling or not (opening or piece.strip()):
            return ""
        text = "".join(self._held)
        if not opening:
            self._is_calling = text.lstrip().startswith("{")
            at = 0 if self._is_calling else len(text)
        elif (at := text.find(opening)) >= 0:
            self._is_calling = True
        else:
            at = len(text) - max(n for n in range(len(opening)) if text.endswith(opening[:n]))
        self._held = [text[at:]]
        return text[:at]

    def finish(self) -> tuple[str, list[ToolCall]]:
        """The held text that is no whole call of a known function, and the calls."""
        text, at, calls, rest = "".join(self._held), 0, [], []
        opening = self._format.opening
        while at < len(text):
            if found := self._call_at(text, at):
                calls.append(found[0])
                at = _skip(text, found[1], _BETWEEN_CALLS)
            else:
                end = text.find(opening, at + 1) if opening else -1
                rest.append(text[at:] if end < 0 else text[at:end])
                at += len(rest[-1])
        return "".join(rest), calls[: self._most]

    def _call_at(self, text: str, at: int) -> tuple[ToolCall, int] | None:
        opening, closing = self._format.opening, self._format.closing
        if not text.startswith(opening, at):
            return None
        try:
            call, end = json.JSONDecoder().raw_decode(text, _skip(text, at + len(opening)))
            arguments = call.get("arguments", call.get("parameters", {} if opening else None))
            if call["name"] not in self._names or not isinstance(arguments, dict):
                return None
            encoded = json.dumps(arguments, ensure_ascii=False, allow_nan=False)
            encoded.encode()  # An escape can spell a lone surrogate.
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            return None
        end = _skip(text, end)
        if not closing.startswith(text[end : end + len(closing)]):  # It may be missing at the end.
            return None
        return ToolCall(call["name"], encoded), end + len(closing)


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


def _skip(text: str, at: int, characters: str = " \t\r\n") -> int:
    while at < len(text) and text[at] in characters:
        at += 1
    return at


def format_for(name: str, chat_template: str | None) -> ToolFormat:
    """`auto` goes by the template. One that knows no tools is taught the Hermes format."""
    if name == "auto":
        template = chat_template or ""
        name = "llama3_json" if "tools" in template and "<tool_call>" not in template else "hermes"
    return FORMATS[name]
