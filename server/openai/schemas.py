"""The request bodies: their fields and types. translation.py gives them meaning."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from klpm.engine import limits
from klpm.server.http.fields import Body, ModelRequest, Texts, TokenIds, must_be

Prompt = str | TokenIds
Prompts = Annotated[list[Prompt], Field(max_length=limits.MAX_SEQUENCES, fail_fast=True)]
OneOrMorePrompts = Annotated[
    Prompt | Prompts,
    must_be(f"a string, a list of token ids, or a list of up to {limits.MAX_SEQUENCES} of those"),
]
EmbeddingInputs = Annotated[
    Prompt | Annotated[list[Prompt], Field(max_length=limits.MAX_EMBEDDING_INPUTS, fail_fast=True)],
    must_be(f"a string, a list of token ids, or up to {limits.MAX_EMBEDDING_INPUTS} of those"),
]
ReasoningEffort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
ToolMode = Literal["auto", "none", "required"]
TOOL_CHOICES = "auto, none, required, a named function or allowed_tools"
TopCount = Annotated[int, Field(ge=0, le=limits.MAX_TOP_LOGPROBS)]


def as_list(given: Any) -> list[Prompt]:
    """Returns the prompts in a field. A list of integers is one prompt, as is an empty list."""
    if isinstance(given, list) and given and not isinstance(given[0], int):
        return given
    return [given]


class StreamOptions(Body):
    neutral: ClassVar[Mapping[str, Any]] = {"include_obfuscation": False}
    include_usage: bool = False
    continuous_usage_stats: bool = False


class JsonSchema(Body):
    name: str | None = None
    description: str | None = None
    schema_: dict[str, Any] = Field(alias="schema")
    strict: bool | None = None


class ResponseFormat(Body):
    type: Literal["text", "json_object", "json_schema"] = "text"
    json_schema: JsonSchema | None = None


class StructuredOutputs(Body):
    neutral: ClassVar[Mapping[str, Any]] = {
        "json_object": False,
        "disable_fallback": False,
        "disable_any_whitespace": False,
        "disable_additional_properties": False,
    }
    json_: Annotated[dict[str, Any] | str | None, must_be("a JSON schema")] = Field(
        None, alias="json"
    )
    json_object: bool | None = None
    regex: str | None = None
    choice: Texts | None = None
    grammar: str | None = None


class SamplingFields(Body):
    """The fields that completions, chat and Responses all pass on to `SamplingParams` by name."""

    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    seed: int | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None
    repetition_penalty: float | None = None
    min_tokens: int | None = None
    stop: Annotated[str | Texts | None, must_be("a string or a list of strings")] = None
    stop_token_ids: TokenIds | None = None
    ignore_eos: bool | None = None
    allowed_token_ids: TokenIds | None = None
    cache_salt: str | None = None


class SamplingRequest(SamplingFields, ModelRequest):
    neutral: ClassVar[Mapping[str, Any]] = {
        "logprobs": False,
        "top_logprobs": 0,
        "echo": False,
        "suffix": "",
        "length_penalty": 1,
        "use_beam_search": False,
        "skip_special_tokens": True,
        "spaces_between_special_tokens": True,
        "include_stop_str_in_output": False,
        "priority": 0,
        # Routers add these.
        "no_stop_trim": False,
        "return_hidden_states": False,
    }

    stream: bool = False
    stream_options: StreamOptions = StreamOptions()
    n: int = 1
    best_of: int | None = None
    max_tokens: int | None = Field(None, ge=0)
    max_completion_tokens: int | None = Field(None, ge=0)
    logit_bias: dict[str, Any] = Field({}, max_length=limits.MAX_LISTED_TOKENS)
    response_format: ResponseFormat = ResponseFormat()
    structured_outputs: StructuredOutputs | None = None
    skip_special_tokens: bool = True
    include_stop_str_in_output: bool = False
    truncate_prompt_tokens: int | None = None
    prompt_logprobs: TopCount | None = None
    return_token_ids: bool = False
    return_cache_miss: bool = False
    request_id: str | None = Field(None, pattern=r"^[ -~]{1,128}$")
    priority: int = 0
    user: str | None = None


class CompletionRequest(SamplingRequest):
    prompt: OneOrMorePrompts
    echo: bool = False
    logprobs: TopCount | None = None
    add_special_tokens: bool = True

    def prompts(self) -> list[Prompt]:
        return as_list(self.prompt)


class CalledFunction(Body):
    name: str
    arguments: str
    parsed_arguments: Any = Field(None, exclude=True)
    """The SDK's `parse` adds it to a reply, which clients then send back."""


class PastToolCall(Body):
    id: str | None = None
    index: int | None = Field(None, exclude=True)
    type: Literal["function"] = "function"
    function: CalledFunction
    provider_specific_fields: Any = Field(None, exclude=True)


class Message(Body):
    neutral: ClassVar[Mapping[str, Any]] = {
        "tool_calls": [],
        "annotations": [],
        "images": [],
    }
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Annotated[
        str | Annotated[list[dict[str, Any]], Field(fail_fast=True)] | None,
        must_be("a string or a list of content parts"),
    ] = None
    name: str | None = None
    tool_calls: list[PastToolCall] | None = Field(None, fail_fast=True)
    tool_call_id: str | None = None
    reasoning: str | None = None
    reasoning_content: str | None = None
    refusal: str | None = Field(None, exclude=True)
    """Stands for the content, if there is none."""
    # Client libraries add these to a reply, and then send them back.
    parsed: Any = Field(None, exclude=True)
    provider_specific_fields: Any = Field(None, exclude=True)
    thinking_blocks: Any = Field(None, exclude=True)
    reasoning_details: Any = Field(None, exclude=True)
    cache_control: Any = Field(None, exclude=True)


Messages = Annotated[
    list[Message], Field(min_length=1, max_length=limits.MAX_MESSAGES, fail_fast=True)
]


class FunctionName(Body):
    name: str = Field(min_length=1)


class Function(FunctionName):
    description: str | None = None
    parameters: dict[str, Any] | None = None
    strict: bool | None = None


class Tool(Body):
    type: Literal["function"]
    function: Function
    cache_control: Any = Field(None, exclude=True)


class NamedTool(Body):
    type: Literal["function"]
    function: FunctionName

    @property
    def name(self) -> str:
        return self.function.name


class AllowedTools(Body):
    mode: Literal["auto", "required"]
    tools: list[NamedTool] = Field(max_length=limits.MAX_TOOLS, fail_fast=True)


class AllowedChoice(Body):
    type: Literal["allowed_tools"]
    allowed_tools: AllowedTools


class CacheOptions(Body):
    """Hints that change nothing, since every prefix is cached."""

    mode: Literal["implicit", "explicit"] = "implicit"
    ttl: str | None = None


class Conversation(ModelRequest):
    tools: list[Tool] = Field([], max_length=limits.MAX_TOOLS, fail_fast=True)
    add_generation_prompt: bool = True
    continue_final_message: bool = False
    reasoning_effort: ReasoningEffort | None = None
    chat_template_kwargs: dict[str, Any] = Field({})


class PredictedText(Body):
    type: Literal["text"]
    text: str


class Prediction(Body):
    type: Literal["content"]
    content: Annotated[
        str | Annotated[list[PredictedText], Field(fail_fast=True)],
        must_be("a string or a list of text parts"),
    ]


class ChatRequest(SamplingRequest, Conversation):
    neutral: ClassVar[Mapping[str, Any]] = {
        **SamplingRequest.neutral,
        "modalities": ["text"],
        "store": False,
        "continue_final_message": False,
        "separate_reasoning": True,
        "stream_reasoning": True,
        "include_reasoning": True,
    }
    messages: Messages
    prediction: Prediction | None = None
    logprobs: bool = False
    top_logprobs: TopCount = 0
    tool_choice: Annotated[ToolMode | NamedTool | AllowedChoice, must_be(TOOL_CHOICES)] = "auto"
    parallel_tool_calls: bool = True
    include_reasoning: bool = True
    metadata: dict[str, Any] | None = None
    safety_identifier: str | None = None
    prompt_cache_key: str | None = None
    prompt_cache_options: CacheOptions | None = None
    prompt_cache_retention: str | None = None
    service_tier: str | None = None


class ScoreRequest(ModelRequest):
    query: Annotated[Prompt, must_be("a string or a list of token ids")]
    items: Annotated[
        Prompts, must_be(f"a list of up to {limits.MAX_SEQUENCES} strings or lists of token ids")
    ]
    label_token_ids: TokenIds
    apply_softmax: bool = False
    item_first: bool = False
    priority: int = 0
    cache_salt: str | None = None


class GenerativeScoringRequest(ScoreRequest):
    neutral: ClassVar[Mapping[str, Any]] = {**ScoreRequest.neutral, "add_special_tokens": True}
    apply_softmax: bool = True
    request_id: str | None = None


class TokenizeRequest(Conversation):
    prompt: str | None = None
    messages: Messages | None = None
    add_special_tokens: bool | None = None


class DetokenizeRequest(ModelRequest):
    tokens: TokenIds


class RetrievalBody(ModelRequest):
    truncate_prompt_tokens: int | None = None
    cache_salt: str | None = None
    priority: int = 0
    user: str | None = None


class Document(Body):
    text: str


class RerankBody(RetrievalBody):
    neutral: ClassVar[Mapping[str, Any]] = {"rank_fields": ["text"], "return_embeddings": False}
    query: str
    documents: list[
        Annotated[str | Document, must_be("a string or an object whose only field is text")]
    ] = Field(max_length=limits.MAX_SEQUENCES, fail_fast=True)
    instruction: str | None = None
    top_n: int = Field(0, ge=0, description="0 returns every document.")
    return_documents: bool = True
    max_tokens_per_doc: int | None = Field(None, ge=1)
    max_tokens_per_query: int | None = Field(None, ge=1)

    def texts(self) -> list[str]:
        return [item if isinstance(item, str) else item.text for item in self.documents]


class EmbeddingBody(RetrievalBody):
    input: EmbeddingInputs
    dimensions: int | None = Field(None, ge=1)
    encoding_format: Literal["float", "base64"] = "float"
    add_special_tokens: bool = True
