"""The request bodies. A field either works, holds a value that changes nothing, or is refused."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from klpm.engine.sampling_params import SamplingParams

Prompt = str | list[int]
TokenIds = Annotated[list[int], Field(fail_fast=True)]
Texts = Annotated[list[str], Field(fail_fast=True)]


def _must_be(description: str) -> WrapValidator:
    """One plain message for a union, in place of one for each of its members."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"must be {description}") from None

    return WrapValidator(validate)


class _Object(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)
    neutral: ClassVar[Mapping[str, Any]] = {}
    """Fields that are not implemented, each with the value that asks for nothing."""

    @model_validator(mode="before")
    @classmethod
    def _drop_absent(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise ValueError("must be a JSON object (Content-Type: application/json)")
        return {
            name: value
            for name, value in data.items()
            if value is not None and not cls._is_neutral(name, value)
        }

    @classmethod
    def _is_neutral(cls, name: str, value: Any) -> bool:
        neutral = cls.neutral.get(name)
        # False equals 0 in Python, but `logprobs: 0` asks for the chosen token's logprob.
        return value == neutral and isinstance(value, bool) == isinstance(neutral, bool)


class StreamOptions(_Object):
    neutral = {"continuous_usage_stats": False, "include_obfuscation": False}
    include_usage: bool = False


class GenerationRequest(_Object):
    neutral = {
        "n": 1,
        "best_of": 1,
        "frequency_penalty": 0,
        "presence_penalty": 0,
        "repetition_penalty": 1,
        "length_penalty": 1,
        "min_p": 0,
        "min_tokens": 0,
        "logit_bias": {},
        "logprobs": False,
        "top_logprobs": 0,
        "echo": False,
        "suffix": "",
        "response_format": {"type": "text"},
        "use_beam_search": False,
        "skip_special_tokens": True,
        "include_stop_str_in_output": False,
        "priority": 0,
    }
    default_max_tokens: ClassVar[int | None] = None

    model: str | None = None
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()
    max_tokens: int | None = Field(None, ge=1)
    max_completion_tokens: int | None = Field(None, ge=1)
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    seed: int | None = None
    stop: Annotated[str | Texts | None, _must_be("a string or a list of strings")] = None
    stop_token_ids: TokenIds | None = None
    ignore_eos: bool | None = None
    user: str | None = None

    @property
    def limit_field(self) -> str:
        return "max_completion_tokens" if self.max_completion_tokens else "max_tokens"

    def sampling_params(self) -> SamplingParams:
        """`SamplingParams` holds the defaults and the ranges."""
        names = self.model_fields_set.intersection(field.name for field in fields(SamplingParams))
        given = {name: getattr(self, name) for name in names}
        given["max_tokens"] = getattr(self, self.limit_field) or self.default_max_tokens
        return SamplingParams(**given)


class CompletionRequest(GenerationRequest):
    default_max_tokens = 16
    prompt: Annotated[
        str | TokenIds | Annotated[list[str | TokenIds], Field(max_length=1, fail_fast=True)],
        _must_be("one string or one list of token ids"),
    ]

    def prompts(self) -> list[Prompt]:
        prompt: Any = self.prompt
        is_list = isinstance(prompt, list) and prompt and not isinstance(prompt[0], int)
        return prompt if is_list else [prompt]


class Message(_Object):
    neutral = {"tool_calls": [], "annotations": []}
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Annotated[
        str | list[dict[str, Any]] | None, _must_be("a string or a list of content parts")
    ] = None
    name: str | None = None
    tool_call_id: str | None = None


class ChatRequest(GenerationRequest):
    neutral = {
        **GenerationRequest.neutral,
        "tools": [],
        "tool_choice": "none",
        "parallel_tool_calls": True,
        "modalities": ["text"],
        "store": False,
        "metadata": {},
        "service_tier": "auto",
        "add_generation_prompt": True,
        "continue_final_message": False,
        "chat_template_kwargs": {},
    }
    messages: list[Message] = Field(min_length=1, fail_fast=True)
