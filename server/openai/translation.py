"""From OpenAI's request bodies to plain requests. Refuses fields that do not go together."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import Chat, GenerationRequest, ScoringRequest, ToolChoice
from klpm.engine.sampling.params import SamplingParams
from klpm.server.openai import schemas

_SAMPLING_FIELDS = frozenset(field.name for field in fields(SamplingParams))
"""A field of a body that has one of these names is passed on under that name."""
_DEFAULT_COMPLETION_TOKENS = 16
_CACHE_MARKS = ("cache_control", "prompt_cache_breakpoint")
_LONGEST_TOKEN_ID = 11
"""The most digits in a key of logit_bias. A longer one is refused before `int` reads it."""


def completion_requests(
    body: schemas.CompletionRequest, defaults: Mapping[str, Any]
) -> list[GenerationRequest]:
    params = _sampling_params(
        body,
        defaults,
        default_max_tokens=_DEFAULT_COMPLETION_TOKENS,
        logprobs=body.logprobs,
        echo=body.echo,
    )
    return [
        GenerationRequest(
            prompt=prompt,
            params=params,
            add_special_tokens=body.add_special_tokens,
            schema_field="response_format",
            is_schema_strict=_is_strict(body.response_format),
            priority=body.priority,
        )
        for prompt in body.prompts()
    ]


def chat_request(
    body: schemas.ChatRequest, defaults: Mapping[str, Any], separates_reasoning: bool
) -> GenerationRequest:
    if body.top_logprobs and not body.logprobs:
        raise InvalidRequestError("top_logprobs needs logprobs to be true", "top_logprobs")
    params = _sampling_params(
        body,
        defaults,
        default_max_tokens=None,
        logprobs=body.top_logprobs if body.logprobs else None,
        echo=False,
    )
    return GenerationRequest(
        prompt=_chat(body, body.messages),
        params=params,
        tool_choice=_tool_choice(body.tool_choice, body.parallel_tool_calls),
        # To leave reasoning out, it must first be separated from the content.
        separates_reasoning=separates_reasoning or not body.include_reasoning,
        is_schema_strict=_is_strict(body.response_format),
        schema_field="response_format",
        priority=body.priority,
        prediction=_predicted_text(body.prediction),
    )


def scoring_request(body: schemas.ScoreRequest) -> ScoringRequest:
    return ScoringRequest(
        query=body.query,
        items=body.items,
        label_token_ids=body.label_token_ids,
        item_first=body.item_first,
        cache_salt=body.cache_salt,
        priority=body.priority,
    )


def prompt_to_tokenize(body: schemas.TokenizeRequest) -> str | Chat:
    if body.messages is not None and body.prompt is None:
        if body.add_special_tokens:
            raise _misplaced("add_special_tokens", beside="messages")
        return _chat(body, body.messages)
    if body.prompt is not None and body.messages is None:
        for field in (
            "tools",
            "chat_template_kwargs",
            "continue_final_message",
            "reasoning_effort",
        ):
            if getattr(body, field):
                raise _misplaced(field, beside="prompt")
        if not body.add_generation_prompt:
            raise _misplaced("add_generation_prompt", beside="prompt")
        return body.prompt
    raise InvalidRequestError("give either prompt or messages", "prompt")


def _misplaced(field: str, *, beside: str) -> InvalidRequestError:
    return InvalidRequestError(f"{field} does not go with {beside}", field)


def _chat(body: schemas.Conversation, messages: list[schemas.Message]) -> Chat:
    asks_for_new_turn = (
        "add_generation_prompt" in body.model_fields_set and body.add_generation_prompt
    )
    if body.continue_final_message and asks_for_new_turn:
        raise _misplaced("continue_final_message", beside="add_generation_prompt")
    return Chat(
        messages=[_message(message) for message in messages],
        continue_final_message=body.continue_final_message,
        reasoning_effort=body.reasoning_effort,
        tools=[tool.model_dump(exclude_none=True) for tool in body.tools],
        add_generation_prompt=body.add_generation_prompt,
        template_kwargs=body.chat_template_kwargs,
        cache_marks=[text for message in messages for text in _cache_marks(message)],
        marked_tools=[index for index, tool in enumerate(body.tools) if tool.cache_control],
    )


def _cache_marks(message: schemas.Message) -> list[str]:
    """A mark on the whole message counts for its last text."""
    content = message.content
    parts: list[dict[str, Any]] = content if isinstance(content, list) else [{"text": content}]
    marked = [part for part in parts if any(map(part.get, _CACHE_MARKS))]
    if message.cache_control:
        marked += parts[-1:]
    return [part["text"] for part in marked if isinstance(part.get("text"), str)]


def _message(message: schemas.Message) -> dict[str, Any]:
    plain = message.model_dump(exclude_none=True)
    if message.refusal and not message.content:
        plain["content"] = message.refusal
    return plain


def _predicted_text(prediction: schemas.Prediction | None) -> str:
    if prediction is None:
        return ""
    if isinstance(prediction.content, str):
        return prediction.content
    return "".join(part.text for part in prediction.content)


def _is_strict(format: schemas.ResponseFormat) -> bool:
    return bool(format.json_schema and format.json_schema.strict)


def _tool_choice(
    choice: schemas.ToolMode | schemas.NamedTool | schemas.AllowedChoice, parallel: bool
) -> ToolChoice:
    if isinstance(choice, str):
        return ToolChoice(mode=choice, parallel=parallel)
    if isinstance(choice, schemas.NamedTool):
        return ToolChoice(mode="required", function=choice.name, parallel=parallel)
    names = frozenset(tool.name for tool in choice.allowed_tools.tools)
    return ToolChoice(mode=choice.allowed_tools.mode, allowed=names, parallel=parallel)


def _sampling_params(
    body: schemas.SamplingRequest,
    defaults: Mapping[str, Any],
    *,
    default_max_tokens: int | None,
    logprobs: int | None,
    echo: bool,
) -> SamplingParams:
    """Lays the body's fields over the model's `defaults`. `SamplingParams` checks the ranges."""
    if body.best_of not in (None, body.n):
        raise InvalidRequestError("best_of is not supported unless it equals n", "best_of")
    settings = {**defaults, **body.given(_SAMPLING_FIELDS)}
    settings["logit_bias"] = _logit_bias(body.logit_bias)
    settings["logprobs"] = logprobs
    if body.prompt_logprobs is None:
        settings["prompt_logprobs"] = logprobs if echo else None
    elif body.stream:
        raise _misplaced("prompt_logprobs", beside="stream")
    if body.structured_outputs is not None:
        settings["structured_outputs"] = body.structured_outputs.model_dump(by_alias=True)

    field = "max_tokens" if body.max_completion_tokens is None else "max_completion_tokens"
    max_tokens = getattr(body, field) if field in body.model_fields_set else default_max_tokens
    if max_tokens == 0 and not echo:
        raise InvalidRequestError(f"{field} of 0 needs echo", field)
    settings["max_tokens"] = max_tokens
    settings["json_schema"] = _reply_schema(body.response_format)
    return SamplingParams(**settings)


def _logit_bias(biases: Mapping[str, Any]) -> dict[int, Any]:
    if not all(key.isdecimal() and len(key) <= _LONGEST_TOKEN_ID for key in biases):
        raise InvalidRequestError("logit_bias must have token ids as its keys", "logit_bias")
    return {int(key): bias for key, bias in biases.items()}


def _reply_schema(format: schemas.ResponseFormat) -> dict[str, Any] | None:
    if (format.type == "json_schema") != (format.json_schema is not None):
        message = "response_format must have json_schema if, and only if, that is its type"
        raise InvalidRequestError(message, "response_format")
    if format.json_schema is not None:
        return format.json_schema.schema_
    if format.type == "json_object":
        return {"type": "object"}
    return None
