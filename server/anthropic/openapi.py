"""What the OpenAPI document says of responses. They are encoded elsewhere, without pydantic."""

from typing import Any, Literal

from pydantic import BaseModel


class MessagesFault(BaseModel):
    type: str
    message: str


class MessagesError(BaseModel):
    type: Literal["error"]
    error: MessagesFault


class ReplyText(BaseModel):
    type: Literal["text"]
    text: str


class ReplyThinking(BaseModel):
    type: Literal["thinking"]
    thinking: str
    signature: str


class ReplyToolUse(BaseModel):
    type: Literal["tool_use"]
    id: str
    name: str
    input: dict[str, Any]


class MessageUsage(BaseModel):
    input_tokens: int
    cache_read_input_tokens: int
    cache_creation_input_tokens: int
    output_tokens: int
    output_tokens_details: dict[Literal["thinking_tokens"], int]


class ReplyMessage(BaseModel):
    id: str
    type: Literal["message"]
    role: Literal["assistant"]
    model: str
    content: list[ReplyText | ReplyThinking | ReplyToolUse]
    stop_reason: Literal[
        "end_turn", "tool_use", "stop_sequence", "max_tokens", "model_context_window_exceeded"
    ]
    stop_sequence: str | None
    usage: MessageUsage


class InputTokenCount(BaseModel):
    input_tokens: int


MESSAGE = {"model": ReplyMessage, "content": {"text/event-stream": {}}}
TOKEN_COUNT = {"model": InputTokenCount}
