"""From a request's body to a plain request.

Items and tools become the same messages and functions as in chat completions.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import Chat, GenerationRequest
from klpm.engine.sampling.params import SamplingParams
from klpm.server.http.dialect import Json
from klpm.server.openai.responses import items, schemas
from klpm.server.openai.translation import tool_choice

_OUR_NAMES = {
    "messages": "input",
    "prompt": "input",
    "max_tokens": "max_output_tokens",
    "reasoning_effort": "reasoning.effort",
}


def generation_request(
    body: schemas.ResponseRequest, history: Sequence[items.Item], defaults: Mapping[str, Any]
) -> GenerationRequest:
    """Translates a body with its whole `history`. Its fields override the model's `defaults`."""
    if "message.output_text.logprobs" in body.include:
        message = "include has message.output_text.logprobs, which is not supported"
        raise InvalidRequestError(f"{message}: use chat completions", "include")
    if not history and not body.instructions:
        raise InvalidRequestError("input is required, and must not be empty", "input")
    chat = Chat(
        messages=_chat_messages(body.instructions, history),
        tools=_chat_tools(body.tools),
        reasoning_effort=body.reasoning.effort,
        template_kwargs=body.chat_template_kwargs,
    )
    format = body.text.format
    return GenerationRequest(
        prompt=chat,
        params=_sampling_params(body, defaults),
        tool_choice=tool_choice(body.tool_choice, body.parallel_tool_calls),
        schema_field="text.format",
        is_schema_strict=isinstance(format, schemas.SchemaFormat) and bool(format.strict),
        separates_reasoning=True,
        priority=body.priority,
    )


@contextmanager
def renaming_fields() -> Iterator[None]:
    """Renames the field in an error to this API's name. The engine uses chat completions'."""
    try:
        yield
    except InvalidRequestError as error:
        if error.param in _OUR_NAMES:
            ours = _OUR_NAMES[error.param]
            first_word, _, rest = str(error).partition(" ")
            # Clients recognize an overflow by its opening words, "prompt is too long".
            if first_word == error.param and first_word != "prompt":
                error.args = (f"{ours} {rest}",)
            error.param = ours
        raise


def _sampling_params(body: schemas.ResponseRequest, defaults: Mapping[str, Any]) -> SamplingParams:
    settings = {**defaults, **body.given(schemas.Sampling.model_fields.keys())}
    settings["max_tokens"] = body.max_output_tokens
    format = body.text.format
    if isinstance(format, schemas.SchemaFormat):
        settings["json_schema"] = format.schema_
    elif format.type == "json_object":
        settings["json_schema"] = {"type": "object"}
    return SamplingParams(**settings)


def _flat_name(namespace: str | None, name: str) -> str:
    """Returns the name under which the model sees a function."""
    return f"{namespace}__{name}" if namespace else name


def _chat_tools(tools: Sequence[schemas.Tool]) -> list[Json]:
    functions = []
    for tool in tools:
        if isinstance(tool, schemas.FunctionTool):
            functions.append(_function(tool))
            continue
        for index, member in enumerate(tool.tools):
            function = _function(member)
            function["name"] = _flat_name(tool.name, member.name)
            if index == 0 and tool.description:  # A template has no other place for it.
                function["description"] = f"{tool.description}\n\n{member.description or ''}"
            functions.append(function)
    limits.at_most("tools", len(functions), limits.MAX_TOOLS, "functions")
    return [{"type": "function", "function": function} for function in functions]


def namespaced_names(tools: Sequence[schemas.Tool]) -> dict[str, dict[str, str]]:
    """Maps the flat name of each function in a namespace to its `namespace` and `name` fields."""
    return {
        _flat_name(tool.name, member.name): {"namespace": tool.name, "name": member.name}
        for tool in tools
        if isinstance(tool, schemas.NamespaceTool)
        for member in tool.tools
    }


def _function(tool: schemas.FunctionTool) -> Json:
    """Describes a function with chat completions' order of keys, since templates print them."""
    return tool.model_dump(
        include={"name", "description", "parameters", "strict"}, exclude_none=True
    )


@dataclass
class _Turn:
    """The items of one reply of the assistant, which become one message."""

    thoughts: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    calls: list[Json] = field(default_factory=list)

    def takes(self, item: items.Item) -> bool:
        """Whether `item` joins this turn. Text ends a turn, unless the turn calls functions."""
        return isinstance(item, items.FunctionCall) or bool(self.calls) or not self.texts

    def add(self, item: items.Message | items.Reasoning | items.FunctionCall) -> None:
        if isinstance(item, items.Message):
            self.texts.append(_text(item.content))
        elif isinstance(item, items.Reasoning):
            self.thoughts.append(_text(item.content or item.summary))
        else:
            name = _flat_name(item.namespace, item.name)
            function = {"name": name, "arguments": item.arguments}
            self.calls.append({"id": item.call_id, "type": "function", "function": function})

    def message(self) -> Json:
        message: Json = {"role": "assistant", "content": "".join(self.texts)}
        if any(self.thoughts):
            message["reasoning_content"] = "".join(self.thoughts)
        if self.calls:
            message["tool_calls"] = self.calls
        return message


def _chat_messages(instructions: str | None, history: Sequence[items.Item]) -> list[Json]:
    entries: list[Json | _Turn] = []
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
