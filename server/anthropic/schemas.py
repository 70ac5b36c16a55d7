"""The request bodies: their fields and types. translation.py gives them meaning."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from klpm.engine import limits
from klpm.server.anthropic.blocks import Cacheable, TextContent, Turn, of_type
from klpm.server.http.fields import Body, ModelRequest, must_be

StopSequence = Annotated[str, Field(min_length=1, max_length=limits.MAX_STOP_LENGTH)]


class CustomTool(Cacheable):
    neutral: ClassVar[Mapping[str, Any]] = {
        "allowed_callers": ["direct"],
        "defer_loading": False,
        "input_examples": [],
    }
    type: Literal["custom"] = "custom"
    name: str = Field(min_length=1)
    description: str | None = None
    input_schema: dict[str, Any]
    strict: bool | None = None
    eager_input_streaming: bool | None = None


class ToolSelection(Body):
    type: Literal["auto", "any", "tool", "none"] = "auto"
    name: str | None = None
    disable_parallel_tool_use: bool = False


class ThinkingConfig(Body):
    type: Literal["enabled", "adaptive", "disabled"]
    budget_tokens: int | None = Field(None, ge=0)
    display: Literal["summarized", "omitted", "updates"] = "summarized"


Thinking = Annotated[ThinkingConfig, of_type("enabled", "adaptive", "disabled")]


class OutputFormat(Body):
    type: Literal["json_schema"]
    schema_: dict[str, Any] = Field(alias="schema")


class OutputConfig(Body):
    effort: Literal["low", "medium", "high", "xhigh", "max"] | None = None
    format: OutputFormat | None = None


class AllThinkingTurns(Body):
    type: Literal["all"]


class KeepAllThinking(Body):
    """The one edit of the context that changes nothing. Claude Code sends it."""

    type: Literal["clear_thinking_20251015"]
    keep: Annotated[Literal["all"] | AllThinkingTurns, must_be("all")]


class ContextManagement(Body):
    edits: list[Annotated[KeepAllThinking, of_type("clear_thinking_20251015")]] = Field(
        [], fail_fast=True
    )


class CountTokensRequest(ModelRequest, Cacheable):
    """All that decides the prompt."""

    neutral: ClassVar[Mapping[str, Any]] = {"mcp_servers": [], "speed": "standard"}
    system: TextContent = Field([])
    messages: list[Turn] = Field(min_length=1, max_length=limits.MAX_MESSAGES, fail_fast=True)
    tools: list[Annotated[CustomTool, of_type("custom", default="custom")]] = Field(
        [], max_length=limits.MAX_TOOLS, fail_fast=True
    )
    tool_choice: ToolSelection = ToolSelection()
    thinking: Thinking | None = None
    output_config: OutputConfig = OutputConfig()
    output_format: OutputFormat | None = None
    """The older name of `output_config.format`."""
    context_management: ContextManagement | None = None
    metadata: dict[str, Any] | None = None
    chat_template_kwargs: dict[str, Any] = Field({})


class MessagesRequest(CountTokensRequest):
    max_tokens: int = Field(ge=0)
    stream: bool = False
    stop_sequences: list[StopSequence] = Field(
        [], max_length=limits.MAX_STOP_STRINGS, fail_fast=True
    )
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    seed: int | None = None
    cache_salt: str | None = None
    priority: int = 0
    service_tier: Literal["auto", "standard_only"] = "auto"
