"""From Anthropic's request bodies to plain requests. Refuses fields that do not go together.

Content blocks become the same messages as in chat completions, so both APIs share cached prefixes.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import Chat, GenerationRequest, ToolChoice
from klpm.engine.sampling.params import SamplingParams
from klpm.server.anthropic import schemas
from klpm.server.anthropic.blocks import (
    Attachment,
    Block,
    TextBlock,
    ThinkingBlock,
    ToolResultBlock,
    ToolUseBlock,
    Turn,
    reasoning_in,
)
from klpm.server.http.dialect import Json

_SAMPLING_FIELDS = frozenset({"max_tokens", "temperature", "top_p", "top_k", "seed", "cache_salt"})
"""These have the same names in `SamplingParams`, which checks their ranges."""


def generation_request(
    body: schemas.MessagesRequest, defaults: Mapping[str, Any]
) -> GenerationRequest:
    """Translates a body. Its fields override the model's sampling `defaults`."""
    prompt = chat(body)
    if prompt.messages and "tool_calls" in prompt.messages[-1]:
        message = "messages ends with a tool_use block, which needs a tool_result after it"
        raise InvalidRequestError(message, "messages")
    if body.output_format and body.output_config.format:
        message = "output_format does not go with output_config.format"
        raise InvalidRequestError(message, "output_format")
    format = body.output_format or body.output_config.format

    settings = {**defaults, **body.given(_SAMPLING_FIELDS)}
    settings["stop"] = body.stop_sequences
    settings["json_schema"] = format.schema_ if format else None
    return GenerationRequest(
        prompt=prompt,
        params=SamplingParams(**settings),
        tool_choice=_tool_choice(body.tool_choice),
        schema_field="output_format" if body.output_format else "output_config.format",
        is_schema_strict=True,
        separates_reasoning=True,
        budget_tokens=body.thinking.budget_tokens if body.thinking else None,
        priority=body.priority,
    )


def chat(body: schemas.CountTokensRequest) -> Chat:
    messages = _chat_messages(body.system, body.messages)
    last = messages[-1]
    is_prefill = last["role"] == "assistant" and "tool_calls" not in last
    if is_prefill and not last["content"]:
        messages.pop()
        is_prefill = False
    return Chat(
        messages=messages,
        tools=[_function(tool) for tool in body.tools],
        add_generation_prompt=not is_prefill,
        continue_final_message=is_prefill,
        reasoning_effort=_reasoning_effort(body),
        template_kwargs=body.chat_template_kwargs,
        cache_marks=_cache_marks(body),
        marked_tools=[index for index, tool in enumerate(body.tools) if tool.cache_control],
    )


def _cache_marks(body: schemas.CountTokensRequest) -> list[str]:
    blocks: list[Block] = [*body.system, *(each for turn in body.messages for each in turn.content)]
    marked = [block for block in blocks if block.cache_control is not None]
    return [_text_of(b.content if isinstance(b, ToolResultBlock) else [b]) for b in marked]


def _function(tool: schemas.CustomTool) -> Json:
    """Describes a tool with chat completions' order of keys, since templates print them."""
    fields = {
        "name": tool.name,
        "description": tool.description,
        "parameters": tool.input_schema,
        "strict": tool.strict,
    }
    given = {name: value for name, value in fields.items() if value is not None}
    return {"type": "function", "function": given}


def _tool_choice(choice: schemas.ToolSelection) -> ToolChoice:
    if (choice.type == "tool") != (choice.name is not None):
        message = "tool_choice must have a name if, and only if, its type is tool"
        raise InvalidRequestError(message, "tool_choice")
    parallel = not choice.disable_parallel_tool_use
    if choice.type == "auto" or choice.type == "none":
        return ToolChoice(mode=choice.type, parallel=parallel)
    return ToolChoice(mode="required", function=choice.name, parallel=parallel)


def _reasoning_effort(body: schemas.CountTokensRequest) -> str | None:
    """Returns the effort in OpenAI's words, which templates know. None keeps their default."""
    effort = body.output_config.effort
    if effort == "max":
        effort = "xhigh"
    if body.thinking is None:
        return effort
    if body.thinking.type == "disabled":
        return "none"
    return effort or "medium"


def _chat_messages(system: Sequence[TextBlock], turns: Sequence[Turn]) -> list[Json]:
    messages: list[Json] = []
    if instructions := [_part(block) for block in system if block.text]:
        messages.append({"role": "system", "content": instructions})
    # By the API's definition, neighbouring messages of one role are one turn.
    for role, run in groupby(turns, key=lambda turn: turn.role):
        blocks: list[Block] = [block for turn in run for block in turn.content]
        if role == "assistant":
            messages.append(_assistant_message(blocks))
        elif role == "user":
            messages.extend(_user_messages(blocks))
        else:
            # Moved to the top, it would change the start of the prompt and so miss the cache.
            messages.append({"role": "system", "content": _text_of(blocks)})
    return messages


def _assistant_message(blocks: Sequence[Block]) -> Json:
    """Joins blocks into a message, without redacted thinking: only its own server can read it."""
    thoughts = []
    calls = []
    for block in blocks:
        if isinstance(block, ThinkingBlock):
            thoughts.append(block.thinking or reasoning_in(block.signature))
        elif isinstance(block, ToolUseBlock):
            function = {"name": block.name, "arguments": block.input}
            calls.append({"id": block.id, "type": "function", "function": function})
    message: Json = {"role": "assistant", "content": _text_of(blocks)}
    if any(thoughts):
        message["reasoning_content"] = "\n".join(filter(None, thoughts))
    if calls:
        message["tool_calls"] = calls
    return message


def _user_messages(blocks: Sequence[Block]) -> list[Json]:
    """Puts tool results before the user's text, since templates expect them after the calls."""
    messages = [_tool_message(block) for block in blocks if isinstance(block, ToolResultBlock)]
    text = _text_of(blocks)
    if text or not messages:
        messages.append({"role": "user", "content": text})
    return messages


def _tool_message(result: ToolResultBlock) -> Json:
    parts = [_part(block) for block in result.content]
    if result.is_error or result.status == "failed":  # Templates have no other way to say so.
        text = parts.pop(0)["text"] if parts and parts[0]["type"] == "text" else ""
        parts.insert(0, {"type": "text", "text": f"Error: {text}"})
    return {"role": "tool", "content": parts, "tool_call_id": result.tool_use_id}


def _part(block: TextBlock | Attachment) -> Json:
    if isinstance(block, TextBlock):
        return {"type": "text", "text": block.text}
    if block.source.get("type") == "text":
        return {"type": "text", "text": block.source.get("data")}
    return {"type": block.type}


def _text_of(blocks: Iterable[Block | Attachment]) -> str:
    return "\n".join(block.text for block in blocks if isinstance(block, TextBlock))
