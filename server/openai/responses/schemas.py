"""The request's body: its fields and their types. translation.py gives them meaning."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from klpm.engine import limits
from klpm.server.http.fields import Body, ModelRequest, must_be, or_string
from klpm.server.openai.responses.items import InputItem, by_type
from klpm.server.openai.schemas import (
    TOOL_CHOICES,
    CacheOptions,
    ReasoningEffort,
    SamplingFields,
    ToolMode,
)

_ONLY_FUNCTIONS = "this server hosts no tools, and takes only functions and custom tools"


class _OwnTool(Body):
    neutral: ClassVar[Mapping[str, Any]] = {
        "defer_loading": False,
        "async": False,
        "allowed_callers": ["direct"],
    }
    name: str = Field(min_length=1)
    description: str | None = None


class FunctionTool(_OwnTool):
    type: Literal["function"]
    parameters: dict[str, Any] | None = None
    strict: bool | None = None
    output_schema: dict[str, Any] | None = None
    """Unused, since it describes only what the client will send back."""


class AnyText(Body):
    type: Literal["text"]


class InputGrammar(Body):
    type: Literal["grammar"]
    syntax: Literal["lark", "regex"]
    definition: str


class CustomTool(_OwnTool):
    """A tool that takes one text. The model sees a function whose only argument is `input`."""

    type: Literal["custom"]
    format: Annotated[AnyText | InputGrammar, by_type(AnyText, InputGrammar)] = AnyText(type="text")


Member = Annotated[
    FunctionTool | CustomTool, by_type(FunctionTool, CustomTool, hint=_ONLY_FUNCTIONS)
]


class NamespaceTool(Body):
    """A group of functions. Codex sends the tools of each MCP server as one."""

    type: Literal["namespace"]
    name: str = Field(min_length=1, max_length=256)
    description: str = ""
    tools: list[Member] = Field(max_length=limits.MAX_TOOLS, fail_fast=True)


Tool = Annotated[
    FunctionTool | CustomTool | NamespaceTool,
    by_type(FunctionTool, CustomTool, NamespaceTool, hint=_ONLY_FUNCTIONS),
]


class NamedTool(Body):
    type: Literal["function", "custom"]
    name: str


class AllowedTools(Body):
    type: Literal["allowed_tools"]
    mode: Literal["auto", "required"]
    tools: list[NamedTool] = Field(max_length=limits.MAX_TOOLS, fail_fast=True)


class ResponseCacheOptions(CacheOptions):
    prewarm: bool = False
    """Only puts the prompt in the cache."""


class PlainFormat(Body):
    type: Literal["text", "json_object"]


class SchemaFormat(Body):
    type: Literal["json_schema"]
    name: str = "response"
    description: str | None = None
    schema_: dict[str, Any] = Field(alias="schema")
    strict: bool | None = None


class TextOptions(Body):
    neutral: ClassVar[Mapping[str, Any]] = {"verbosity": "medium"}
    format: Annotated[PlainFormat | SchemaFormat, by_type(PlainFormat, SchemaFormat)] = PlainFormat(
        type="text"
    )


class ReasoningOptions(Body):
    neutral: ClassVar[Mapping[str, Any]] = {"context": "auto", "mode": "standard"}
    effort: ReasoningEffort | None = None
    # The reasoning is returned in full, so no summary is written.
    summary: Literal["auto", "concise", "detailed"] | None = None
    generate_summary: Literal["auto", "concise", "detailed"] | None = None


class ResponseStreamOptions(Body):
    neutral: ClassVar[Mapping[str, Any]] = {"include_obfuscation": False, "include_usage": True}


Included = Literal[
    # The reasoning comes as plain text, which a client can send back just as well.
    "reasoning.encrypted_content",
    # These are fields of items that never occur here.
    "code_interpreter_call.outputs",
    "computer_call_output.output.image_url",
    "file_search_call.results",
    "message.input_image.image_url",
    "web_search_call.action.sources",
    "web_search_call.results",
    # Known, so that it can be refused by name.
    "message.output_text.logprobs",
]
InputItems = Annotated[list[InputItem], Field(max_length=limits.MAX_MESSAGES, fail_fast=True)]


class Sampling(SamplingFields):
    """Each field is passed on to `SamplingParams` under its name. Most are vLLM's additions."""

    skip_special_tokens: bool | None = None
    include_stop_str_in_output: bool | None = None


class ResponseRequest(ModelRequest, Sampling):
    neutral: ClassVar[Mapping[str, Any]] = {
        "background": False,
        "context_management": [],
        "truncation": "disabled",
        "top_logprobs": 0,
        "logit_bias": {},
    }

    input: Annotated[
        InputItems, or_string(InputItems, lambda text: {"role": "user", "content": text})
    ] = Field([])
    instructions: str | None = None
    previous_response_id: str | None = None
    store: bool = True
    stream: bool = False
    stream_options: ResponseStreamOptions = ResponseStreamOptions()
    max_output_tokens: int | None = Field(None, ge=1, lt=2**63)
    text: TextOptions = TextOptions()
    reasoning: ReasoningOptions = ReasoningOptions()
    tools: list[Tool] = Field([], max_length=limits.MAX_TOOLS, fail_fast=True)
    tool_choice: Annotated[ToolMode | NamedTool | AllowedTools, must_be(TOOL_CHOICES)] = "auto"
    parallel_tool_calls: bool = True
    include: list[Included] = Field([], fail_fast=True)
    chat_template_kwargs: dict[str, Any] = Field({})
    priority: int = 0
    prompt_cache_options: ResponseCacheOptions = ResponseCacheOptions()

    # Metadata and hints, which change no reply.
    metadata: Annotated[
        Annotated[dict[str, str], Field(max_length=64)], must_be("an object of up to 64 strings")
    ] = Field({})
    client_metadata: dict[str, Any] | None = None
    user: str | None = None
    safety_identifier: str | None = None
    service_tier: str | None = None
    prompt_cache_key: str | None = None
    prompt_cache_retention: str | None = None
    max_tool_calls: int | None = None
    """Counts only the calls of hosted tools."""
