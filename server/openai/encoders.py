"""From plain deltas to the JSON of OpenAI's replies and stream chunks."""

import time
import uuid
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Raw, json

from klpm.engine.frontend.choice import Delta
from klpm.engine.frontend.scoring import label_scores
from klpm.engine.text.tool_parser import ToolCall
from klpm.server.core.generation import Usage
from klpm.server.core.service import Service
from klpm.server.errors import ApiError
from klpm.server.http.dialect import Encoder, StreamEncoder
from klpm.server.openai import schemas
from klpm.server.openai.errors import error_body
from klpm.server.openai.logprobs import chat_logprobs, completion_logprobs, echo_of

_DONE = b"data: [DONE]\n\n"
_FEW_TOKENS = 256
"""Up to this many echoed tokens and log-probabilities are written on the event loop."""


class _ChoicesEncoder(StreamEncoder):
    """What completions and chat completions share: all but the content of a choice."""

    id_prefix: str
    whole_object: str
    chunk_object: str

    def __init__(self, service: Service, body: schemas.SamplingRequest, request_id: str) -> None:
        self.wants_running_usage = body.stream_options.continuous_usage_stats
        self._wants_final_usage = body.stream_options.include_usage
        self._tokenizer = service.tokenizer
        self._head = {
            "id": f"{self.id_prefix}-{request_id}",
            "created": int(time.time()),
            "model": service.name,
        }
        # A chunk is written for every token, so the fields that all repeat are encoded once.
        head = json.encode({**self._head, "object": self.chunk_object})
        self._chunk_start = b"data: " + head.removesuffix(b"}") + b',"choices":['

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        choices = [Raw(self._choice(delta, streamed=False)) for delta in deltas]
        return json.encode(
            {**self._head, "object": self.whole_object, "choices": choices, "usage": _usage(usage)}
        )

    def chunks(self, deltas: Sequence[Delta], usage: Usage | None) -> bytes:
        start = self._chunk_start
        end = _chunk_end(usage)
        return b"".join([start + self._choice(delta, streamed=True) + end for delta in deltas])

    def end(self, usage: Usage) -> bytes:
        if self._wants_final_usage:
            return self._chunk_start + _chunk_end(usage) + _DONE
        return _DONE

    def failure(self, error: ApiError) -> bytes:
        return b"data: " + error_body(error) + b"\n\n" + _DONE

    def is_slow(self, deltas: Sequence[Delta]) -> bool:
        tokens = 0
        for delta in deltas:
            if delta.logprobs:
                tokens += len(delta.logprobs)
            if delta.is_first:
                tokens += self._echoed_tokens(delta)
        return tokens > _FEW_TOKENS

    def _choice(self, delta: Delta, streamed: bool) -> bytes:
        content = self._content(delta, streamed)
        return json.encode({"index": delta.index, **content, "finish_reason": delta.finish_reason})

    @abstractmethod
    def _content(self, delta: Delta, streamed: bool) -> dict[str, object]:
        """The fields of a choice that carry its text and its logprobs."""

    def _echoed_tokens(self, delta: Delta) -> int:
        return 0


class CompletionEncoder(_ChoicesEncoder):
    id_prefix = "cmpl"
    whole_object = "text_completion"
    chunk_object = "text_completion"

    def __init__(self, service: Service, body: schemas.CompletionRequest, request_id: str) -> None:
        super().__init__(service, body, request_id)
        self._choices_per_prompt = body.n
        self._echoed_prompts = body.prompts() if body.echo else []
        self._echo_lengths: dict[int, int] = {}
        """By the index of a choice, the characters that come before its reply."""

    def _content(self, delta: Delta, streamed: bool) -> dict[str, object]:
        text = delta.text
        echo = None
        if self._echoed_prompts and delta.is_first:
            prompt = self._echoed_prompts[delta.index // self._choices_per_prompt]
            echo = echo_of(self._tokenizer, prompt, delta.prompt_token_ids)
            self._echo_lengths[delta.index] = len(echo.text)
            text = echo.text + text
        logprobs = None
        if delta.logprobs is not None:
            reply_start = self._echo_lengths.get(delta.index, 0)
            logprobs = completion_logprobs(self._tokenizer, delta, echo, reply_start)
        return {"text": text, "logprobs": logprobs}

    def _echoed_tokens(self, delta: Delta) -> int:
        return len(delta.prompt_token_ids) if self._echoed_prompts else 0


class ChatEncoder(_ChoicesEncoder):
    id_prefix = "chatcmpl"
    whole_object = "chat.completion"
    chunk_object = "chat.completion.chunk"

    def _content(self, delta: Delta, streamed: bool) -> dict[str, object]:
        message: dict[str, object] = {}
        # The role gets no chunk of its own, since clients take any chunk for the first token.
        if delta.is_first:
            message["role"] = "assistant"
        if delta.tool_calls:
            message["content"] = delta.text or None
            message["tool_calls"] = _tool_calls(delta.tool_calls, streamed)
        else:
            message["content"] = delta.text
        logprobs = None
        if delta.logprobs is not None:
            logprobs = chat_logprobs(self._tokenizer, delta.logprobs)
        key = "delta" if streamed else "message"
        return {key: message, "logprobs": logprobs}


@dataclass(frozen=True, kw_only=True)
class ScoreEncoder(Encoder):
    model: str
    apply_softmax: bool

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        scores = [label_scores(delta.label_logprobs, self.apply_softmax) for delta in deltas]
        return json.encode(
            {"object": "scoring", "model": self.model, "scores": scores, "usage": _usage(usage)}
        )


def _tool_calls(calls: Sequence[ToolCall], streamed: bool) -> list[dict[str, object]]:
    entries = []
    for index, call in enumerate(calls):
        entry: dict[str, object] = {"index": index} if streamed else {}
        entry["id"] = f"call_{uuid.uuid4().hex}"
        entry["type"] = "function"
        entry["function"] = {"name": call.name, "arguments": call.arguments}
        entries.append(entry)
    return entries


def _chunk_end(usage: Usage | None) -> bytes:
    """Closes the list of choices, the chunk and the event."""
    if usage is None:
        return b"]}\n\n"
    return b'],"usage":' + json.encode(_usage(usage)) + b"}\n\n"


def _usage(usage: Usage) -> dict[str, object]:
    return {
        "prompt_tokens": usage.prompt_tokens,
        "completion_tokens": usage.generated_tokens,
        "total_tokens": usage.prompt_tokens + usage.generated_tokens,
        "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
    }
