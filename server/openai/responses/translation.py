"""From a request's body to a plain request, and the engine's refusals in this API's words."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import Chat, GenerationRequest, ToolChoice
from klpm.engine.sampling.params import SamplingParams
from klpm.server.openai.responses import schemas
from klpm.server.openai.responses.conversation import chat_messages
from klpm.server.openai.responses.functions import chat_tools
from klpm.server.openai.responses.items import Item

_OUR_NAMES = {
    "messages": "input",
    "prompt": "input",
    "max_tokens": "max_output_tokens",
    "reasoning_effort": "reasoning.effort",
}


def generation_request(
    body: schemas.ResponseRequest, history: Sequence[Item], defaults: Mapping[str, Any]
) -> GenerationRequest:
    """`history` is the whole conversation. The body overrides the model's sampling `defaults`."""
    if "message.output_text.logprobs" in body.include:
        message = "include has message.output_text.logprobs, which is not supported"
        raise InvalidRequestError(f"{message}: use chat completions", "include")
    if not history and not body.instructions:
        raise InvalidRequestError("input is required, and must not be empty", "input")
    chat = Chat(
        messages=chat_messages(body.instructions, history),
        tools=chat_tools(body.tools),
        reasoning_effort=body.reasoning.effort,
        template_kwargs=body.chat_template_kwargs,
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
    """The engine names the field at fault as chat completions do."""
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
    settings = dict(defaults)
    for name in body.model_fields_set & schemas.Sampling.model_fields.keys():
        settings[name] = getattr(body, name)
    settings["max_tokens"] = body.max_output_tokens
    format = body.text.format
    if isinstance(format, schemas.SchemaFormat):
        settings["json_schema"] = format.schema_
    elif format.type == "json_object":
        settings["json_schema"] = {"type": "object"}
    return SamplingParams(**settings)


def _tool_choice(body: schemas.ResponseRequest) -> ToolChoice:
    parallel = body.parallel_tool_calls
    if isinstance(body.tool_choice, schemas.NamedFunction):
        return ToolChoice(mode="required", function=body.tool_choice.name, parallel=parallel)
    return ToolChoice(mode=body.tool_choice, parallel=parallel)
