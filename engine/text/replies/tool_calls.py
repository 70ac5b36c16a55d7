"""The formats in which models write tool calls."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal

Schema = Mapping[str, Any]

ARGUMENTS_TAG = "[ARGS]"
CALL_ID_TAG = "[CALL_ID]"


@dataclass(frozen=True, kw_only=True)
class ToolFormat:
    layout: Literal["object", "list", "named", "xml"]
    """What follows the opening tag.

    object: `{"name": "f", "arguments": {...}}`
    list:   a JSON array of such objects
    named:  `f[ARGS]{...}`
    xml:    `<function=f><parameter=key>value</parameter></function>`
    """
    opening: str
    """The tag before a call. If empty, a reply that starts with a brace is read as calls."""
    closing: str = ""
    arguments_key: str = "arguments"
    separator: str = ""
    """Between two calls."""
    is_parallel: bool = True
    """Llama 3's template refuses a message with two calls, so no reply may have two."""

    @property
    def tags(self) -> tuple[str, ...]:
        """The tags that a parser must see, even if they are special tokens."""
        inner = (ARGUMENTS_TAG, CALL_ID_TAG) if self.layout == "named" else ()
        return (self.opening, self.closing, *inner)

    def write(self, name: str, arguments: str) -> str:
        before, after = self.around(name)
        if self.layout == "xml":
            arguments = _as_parameters(arguments)
        call = before + arguments + after
        if self.layout == "list":
            call = f"[{call}]"
        return self.opening + call + self.closing

    def around(self, name: str) -> tuple[str, str]:
        """The text before and after the arguments, inside any tags."""
        if self.layout == "named":
            return name + ARGUMENTS_TAG, ""
        if self.layout == "xml":
            return f"\n<function={name}>\n", "</function>\n"
        before = f'{{"name": {json.dumps(name)}, "{self.arguments_key}": '
        if self.closing:
            return "\n" + before, "}\n"
        return before, "}"


def _as_parameters(arguments: str) -> str:
    values = json_object(arguments)
    if values is None:
        return arguments + "\n"
    written = []
    for key, value in values.items():
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        written.append(f"<parameter={key}>\n{text}\n</parameter>\n")
    return "".join(written)


def json_value(text: str) -> Any:
    """Parses JSON. Also raises ValueError for NaN or a lone surrogate, which clients reject."""
    try:
        value = json.loads(text)
        json.dumps(value, ensure_ascii=False, allow_nan=False).encode()
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    return value


def json_object(text: str) -> dict[str, Any] | None:
    try:
        value = json_value(text)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


FORMATS = MappingProxyType(
    {
        "hermes": ToolFormat(
            layout="object", opening="<tool_call>", closing="</tool_call>", separator="\n"
        ),
        "qwen3_coder": ToolFormat(
            layout="xml", opening="<tool_call>", closing="</tool_call>", separator="\n"
        ),
        "mistral": ToolFormat(layout="named", opening="[TOOL_CALLS]"),
        "mistral_list": ToolFormat(layout="list", opening="[TOOL_CALLS]"),
        "llama3_json": ToolFormat(
            layout="object",
            opening="",
            arguments_key="parameters",
            separator="; ",
            is_parallel=False,
        ),
    }
)
