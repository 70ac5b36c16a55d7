"""The formats in which models write tool calls. The parser and the grammar follow from each."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal

Schema = Mapping[str, Any]
QUOTE = '<|"|>'


@dataclass(frozen=True, kw_only=True)
class ToolFormat:
    opening: str
    """The tag before a call. If empty, a reply that starts with a brace is read as calls."""
    body: str
    """A call between its tags, with NAME and ARGUMENTS where those go."""
    closing: str = ""
    separator: str = ""
    """Between two calls."""
    is_list: bool = False
    """Whether one opening tag is followed by all the bodies, in square brackets."""
    arguments: Literal["json", "xml", "marked"] = "json"
    """Marked arguments are JSON with bare keys, and with QUOTE around unescaped strings."""
    other_openings: tuple[str, ...] = ()
    """What models also begin a call with. That can be the body's own start."""
    id_mark: str = ""
    """What comes before an id, if the model may write one."""
    is_parallel: bool = True
    """Whether a reply may have several calls."""
    around_text: tuple[str, str] = ("", "")
    """What encloses the text that comes before a call."""

    @property
    def openings(self) -> tuple[str, ...]:
        return (self.opening, *self.other_openings) if self.opening else ()

    @property
    def pieces(self) -> tuple[str, str, str]:
        """The body's text before the name, between name and arguments, and after those."""
        head, _, rest = self.body.partition("NAME")
        middle, _, tail = rest.partition("ARGUMENTS")
        return head, middle, tail

    @property
    def is_object(self) -> bool:
        """Whether the body is a JSON object, whose keys models write in any order."""
        return self.body.lstrip().startswith("{")

    @property
    def marks(self) -> tuple[str, ...]:
        """The text that a parser must see, even where it holds special tokens."""
        quote = QUOTE if self.arguments == "marked" else ""
        return (*self.openings, self.body, self.id_mark, self.closing, quote)

    def around(self, name: str) -> tuple[str, str]:
        """The body's text before and after the arguments."""
        head, middle, tail = self.pieces
        return head + (json.dumps(name)[1:-1] if self.is_object else name) + middle, tail

    def write(self, calls: Sequence[tuple[str, str]]) -> str:
        """Each call is a name, and arguments as `spell` gives them."""
        bodies = [arguments.join(self.around(name)) for name, arguments in calls]
        if self.is_list:
            return f"{self.opening}[{self.separator.join(bodies)}]"
        return self.separator.join(self.opening + body + self.closing for body in bodies)

    def spell(
        self, arguments: Mapping[str, Any] | str, is_compact: bool = False, as_python: bool = False
    ) -> str:
        """A string stays as it is. With `as_python`, XML has `True` and `None` for JSON's words."""
        if isinstance(arguments, str):
            return arguments + "\n" * (self.arguments == "xml")
        if self.arguments == "json":
            separators = (",", ":") if is_compact else None
            return json.dumps(arguments, ensure_ascii=False, separators=separators)
        if self.arguments == "marked":
            return marked(arguments)
        parameters = []
        for key, value in arguments.items():
            is_plain = isinstance(value, str) or (as_python and isinstance(value, bool | None))
            text = value if is_plain else json.dumps(value, ensure_ascii=False)
            parameters.append(f"<parameter={key}>\n{text}\n</parameter>\n")
        return "".join(parameters)


def marked(value: object) -> str:
    if isinstance(value, str):
        return QUOTE + value + QUOTE
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{marked(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(marked, value)) + "]"
    return json.dumps(value)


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


_OBJECT = '{"name": "NAME", "arguments": ARGUMENTS}'

FORMATS = MappingProxyType(
    {
        "hermes": ToolFormat(
            opening="<tool_call>", body=f"\n{_OBJECT}\n", closing="</tool_call>", separator="\n"
        ),
        "qwen3_coder": ToolFormat(
            opening="<tool_call>",
            body="\n<function=NAME>\nARGUMENTS</function>\n",
            closing="</tool_call>",
            separator="\n",
            arguments="xml",
            other_openings=("<function=",),
        ),
        "mistral": ToolFormat(
            opening="[TOOL_CALLS]", body="NAME[ARGS]ARGUMENTS", id_mark="[CALL_ID]"
        ),
        "mistral_list": ToolFormat(
            opening="[TOOL_CALLS]", body=_OBJECT, separator=", ", is_list=True, id_mark='"id"'
        ),
        "granite": ToolFormat(
            opening="<|tool_call|>",
            body=_OBJECT,
            separator=", ",
            is_list=True,
            other_openings=("<tool_call>",),
        ),
        "gemma4": ToolFormat(
            opening="<|tool_call>",
            body="call:NAMEARGUMENTS",
            closing="<tool_call|>",
            arguments="marked",
        ),
        # As gpt-oss's template writes a call. harmony.py reads the other headers too.
        "openai": ToolFormat(
            opening=" to=functions.",
            body="NAME<|channel|>commentary json<|message|>ARGUMENTS",
            closing="<|call|>",
            separator="<|start|>assistant",
            is_parallel=False,
            around_text=("<|channel|>commentary<|message|>", "<|end|><|start|>assistant"),
        ),
        # Llama 3 was trained on one call in a reply.
        "llama3_json": ToolFormat(
            opening="",
            body='{"name": "NAME", "parameters": ARGUMENTS}',
            separator="; ",
            is_parallel=False,
        ),
    }
)
