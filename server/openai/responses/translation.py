"""From a request's body to a plain request.

Items and tools become the same messages and functions as in chat completions.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import Chat, GenerationRequest, ToolChoice
from klpm.engine.sampling.params import SamplingParams
from klpm.server.http.dialect import Json
from klpm.server.openai.responses import items, schemas

CUSTOM_KEY = "input"
"""The argument that holds a custom tool's text."""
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
        cache_marks=_cache_marks(history),
    )
    format = body.text.format
    return GenerationRequest(
        prompt=chat,
        params=_sampling_params(body, defaults),
        tool_choice=_tool_choice(body),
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
    settings["max_tokens"] = 0 if body.prompt_cache_options.prewarm else body.max_output_tokens
    format = body.text.format
    if isinstance(format, schemas.SchemaFormat):
        settings["json_schema"] = format.schema_
    elif format.type == "json_object":
        settings["json_schema"] = {"type": "object"}
    return SamplingParams(**settings)


def _tool_choice(body: schemas.ResponseRequest) -> ToolChoice:
    choice, parallel = body.tool_choice, body.parallel_tool_calls
    if isinstance(choice, str):
        return ToolChoice(mode=choice, parallel=parallel)
    if isinstance(choice, schemas.NamedTool):
        return ToolChoice(mode="required", function=choice.name, parallel=parallel)
    names = frozenset(tool.name for tool in choice.tools)
    return ToolChoice(mode=choice.mode, allowed=names, parallel=parallel)


def _cache_marks(history: Sequence[items.Item]) -> list[str]:
    parts = [part for item in history if isinstance(item, items.Message) for part in item.content]
    return [p.text for p in parts if isinstance(p, items.TextPart) and p.prompt_cache_breakpoint]


def _flat_name(namespace: str | None, name: str) -> str:
    """Returns the name under which the model sees a function."""
    return f"{namespace}__{name}" if namespace else name


def _chat_tools(tools: Sequence[schemas.Tool]) -> list[Json]:
    functions = []
    for tool in tools:
        if not isinstance(tool, schemas.NamespaceTool):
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


def call_fields(tools: Sequence[schemas.Tool]) -> dict[str, Json]:
    """For each name that the model sees, the fields that say in a call's item what it calls."""
    fields = {}
    for tool in tools:
        is_group = isinstance(tool, schemas.NamespaceTool)
        namespace = {"namespace": tool.name} if is_group else {}
        for member in tool.tools if isinstance(tool, schemas.NamespaceTool) else [tool]:
            kind = "custom_tool_call" if member.type == "custom" else "function_call"
            name = _flat_name(namespace.get("namespace"), member.name)
            fields[name] = {"type": kind, **namespace, "name": member.name}
    return fields


def _function(tool: schemas.FunctionTool | schemas.CustomTool) -> Json:
    keys = {"name", "description", "parameters", "strict"}
    function = tool.model_dump(include=keys, exclude_none=True)
    if isinstance(tool, schemas.CustomTool):
        text = {"type": "string"}
        if isinstance(tool.format, schemas.InputGrammar):
            syntax, definition = tool.format.syntax, tool.format.definition
            text["description"] = f"Text that follows this {syntax} grammar:\n{definition}"
        properties = {CUSTOM_KEY: text}
        function["parameters"] = {
            "type": "object",
            "properties": properties,
            "required": [*properties],
        }
    return function


@dataclass
class _Turn:
    """The items of one reply of the assistant, which become one message."""

    thoughts: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    calls: list[Json] = field(default_factory=list)

    def takes(self, item: items.Item) -> bool:
        """Whether `item` joins this turn. Text ends a turn, unless the turn calls functions."""
        return isinstance(item, items.Call) or bool(self.calls) or not self.texts

    def add(self, item: items.Message | items.Reasoning | items.Call) -> None:
        if isinstance(item, items.Message):
            self.texts.append(_text(item.content))
        elif isinstance(item, items.Reasoning):
            self.thoughts.append(_text(item.content or item.summary))
        else:
            name = _flat_name(item.namespace, item.name)
            function = {
                "name": name,
                "arguments": {CUSTOM_KEY: item.input}
                if isinstance(item, items.CustomCall)
                else item.arguments,
            }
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
        if isinstance(item, items.CallOutput):
            output = [_result_part(part) for part in item.output]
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


def _result_part(part: items.TextPart | items.RefusalPart | items.Attachment) -> Json:
    if isinstance(part, items.Attachment):
        return {"type": part.type}
    return {"type": "text", "text": part.text}


def _text(parts: Sequence[items.TextPart | items.RefusalPart]) -> str:
    return "\n".join(part.text for part in parts)
