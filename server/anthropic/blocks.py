"""The messages of a request, and the content blocks that they are made of."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field
from pydantic_core import PydanticCustomError

from klpm.server.http.fields import Body


def of_type(*supported: str, default: str | None = None) -> BeforeValidator:
    """Refuses an object by its `type`, which says more than a list of its unknown fields."""

    def validate(value: Any) -> Any:
        if not isinstance(value, dict):
            raise PydanticCustomError("not_an_object", "must be a JSON object")
        kind = value.get("type") or default
        if kind in supported:
            return value
        if kind is None:
            raise PydanticCustomError("no_type", "must have a type")
        raise PydanticCustomError(
            "unsupported_type",
            "has the type {kind}, which is not supported here, only {supported}",
            {"kind": f"{kind!r:.60}", "supported": ", ".join(supported)},
        )

    return BeforeValidator(validate)


def _string_or(blocks: Any) -> BeforeValidator:
    """A string stands for one text block. A union would hide which block is at fault."""

    def validate(value: Any) -> Any:
        return [{"type": "text", "text": value}] if isinstance(value, str) else value

    return BeforeValidator(validate, json_schema_input_type=str | blocks)


class Cacheable(Body):
    cache_control: dict[str, Any] | None = None
    """Marks a prefix that is worth caching. Every prefix is cached anyway."""


class TextBlock(Cacheable):
    neutral: ClassVar[Mapping[str, Any]] = {"citations": []}
    type: Literal["text"]
    text: str
    parsed_output: Any = None
    """The SDK's `parse` adds it to a reply, which clients then send back."""


_TextBlocks = Annotated[list[Annotated[TextBlock, of_type("text")]], Field(fail_fast=True)]
TextContent = Annotated[_TextBlocks, _string_or(_TextBlocks)]


class ThinkingBlock(Cacheable):
    type: Literal["thinking"]
    thinking: str
    signature: str = ""


class RedactedThinkingBlock(Cacheable):
    type: Literal["redacted_thinking"]
    data: str


class ToolUseBlock(Cacheable):
    neutral: ClassVar[Mapping[str, Any]] = {"caller": {"type": "direct"}}
    type: Literal["tool_use"]
    id: str
    name: str
    input: dict[str, Any]


class ToolResultBlock(Cacheable):
    type: Literal["tool_result"]
    tool_use_id: str
    content: TextContent = Field([])
    is_error: bool = False
    status: Literal["completed", "failed"] = "completed"


_UserBlock = Annotated[
    TextBlock | ToolResultBlock, Field(discriminator="type"), of_type("text", "tool_result")
]
_AssistantBlock = Annotated[
    TextBlock | ThinkingBlock | RedactedThinkingBlock | ToolUseBlock,
    Field(discriminator="type"),
    of_type("text", "thinking", "redacted_thinking", "tool_use"),
]
_UserBlocks = Annotated[list[_UserBlock], Field(fail_fast=True)]
_AssistantBlocks = Annotated[list[_AssistantBlock], Field(fail_fast=True)]


class UserTurn(Cacheable):
    role: Literal["user"]
    content: Annotated[_UserBlocks, _string_or(_UserBlocks)]


class AssistantTurn(Cacheable):
    role: Literal["assistant"]
    content: Annotated[_AssistantBlocks, _string_or(_AssistantBlocks)]


class SystemTurn(Cacheable):
    neutral: ClassVar[Mapping[str, Any]] = {"clear_at": "never", "output_config": {}}
    role: Literal["system"]
    content: TextContent


Block = TextBlock | ThinkingBlock | RedactedThinkingBlock | ToolUseBlock | ToolResultBlock


def _check_role(value: Any) -> Any:
    """pydantic's own message would repeat the role, however long it is."""
    if isinstance(value, dict) and value.get("role") in ("user", "assistant", "system"):
        return value
    raise PydanticCustomError("invalid_role", "must have the role user, assistant or system")


Turn = Annotated[
    UserTurn | AssistantTurn | SystemTurn, Field(discriminator="role"), BeforeValidator(_check_role)
]
