"""The messages of a request, and the content blocks that they are made of."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from klpm.server.http.fields import Body, as_object, check_type, fault, or_string

_SIGNATURE_PREFIX = "klpm:"


def of_type(*supported: str, default: str | None = None) -> BeforeValidator:
    """Refuses an object of any other type, before pydantic looks at its fields."""
    refusal = f"not supported here, only {', '.join(supported)}"

    def validate(value: Any) -> Any:
        check_type(as_object(value).get("type") or default, supported, refusal)
        return value

    return BeforeValidator(validate)


def _string_or(blocks: Any) -> BeforeValidator:
    return or_string(blocks, lambda text: {"type": "text", "text": text}, "should be a valid list")


class Cacheable(Body):
    cache_control: dict[str, Any] | None = None
    """Marks a prefix that is worth caching. A hybrid model takes a checkpoint there."""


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


def signature_for(omitted_reasoning: str) -> str:
    """Makes the signature of a thinking block. It proves nothing, and it is not secret.

    Clients send back only the blocks that have one. If the reasoning is left out of a block, its
    signature carries it, so that the next prompt is the same either way.
    """
    return _SIGNATURE_PREFIX + b64encode(omitted_reasoning.encode()).decode()


def reasoning_in(signature: str) -> str:
    """Reverses `signature_for`. Returns "" if the signature is damaged or another server's."""
    if not signature.startswith(_SIGNATURE_PREFIX):
        return ""
    try:
        return b64decode(signature.removeprefix(_SIGNATURE_PREFIX), validate=True).decode()
    except ValueError:
        return ""


class RedactedThinkingBlock(Cacheable):
    type: Literal["redacted_thinking"]
    data: str


class ToolUseBlock(Cacheable):
    neutral: ClassVar[Mapping[str, Any]] = {"caller": {"type": "direct"}}
    type: Literal["tool_use"]
    id: str
    name: str
    input: dict[str, Any]


class Attachment(Cacheable):
    """An image or a file in a tool's result. Unless it is plain text, a note takes its place."""

    model_config = ConfigDict(extra="ignore")
    type: Literal["image", "document"]
    source: dict[str, Any]


_ResultBlocks = Annotated[
    list[
        Annotated[
            TextBlock | Attachment,
            Field(discriminator="type"),
            of_type("text", "image", "document"),
        ]
    ],
    Field(fail_fast=True),
]


class ToolResultBlock(Cacheable):
    type: Literal["tool_result"]
    tool_use_id: str
    content: Annotated[_ResultBlocks, _string_or(_ResultBlocks)] = Field([])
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
    """Refuses an unknown role. pydantic's own message would repeat it, however long it is."""
    if isinstance(value, dict) and value.get("role") in ("user", "assistant", "system"):
        return value
    raise fault("must have the role user, assistant or system")


Turn = Annotated[
    UserTurn | AssistantTurn | SystemTurn, Field(discriminator="role"), BeforeValidator(_check_role)
]
