"""Writes OpenAI's completions, chat completions, scores and errors, whole or as stream chunks."""

import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Raw, json

from klpm.engine.frontend.choice import Delta
from klpm.engine.frontend.scoring import label_scores
from klpm.engine.text.replies.parts import (
    CallArguments,
    CallEnd,
    CallStart,
    Part,
    Text,
    Thought,
    text_in,
)
from klpm.engine.text.replies.spelling import new_call_id
from klpm.server.core.generation import Usage
from klpm.server.core.service import Service
from klpm.server.errors import ApiError
from klpm.server.http.dialect import Encoder, Json, StreamEncoder
from klpm.server.openai import schemas
from klpm.server.openai.logprobs import chat_logprobs, completion_logprobs, echo_of, prompt_logprobs

_DONE = b"data: [DONE]\n\n"
_FEW_TOKENS = 256
"""Up to this many echoed tokens and log-probabilities are written on the event loop."""


class _ChoicesEncoder(StreamEncoder):
    """Writes completions and chat completions. A subclass supplies the content of a choice."""

    id_prefix: str
    whole_object: str
    chunk_object: str

    def __init__(self, service: Service, body: schemas.SamplingRequest, request_id: str) -> None:
        self.wants_running_usage = body.stream_options.continuous_usage_stats
        self._wants_final_usage = body.stream_options.include_usage
        self._wants_token_ids = body.return_token_ids
        self._wants_prompt_logprobs = body.prompt_logprobs is not None
        self._tokenizer = service.tokenizer
        self._head = {
            "id": f"{self.id_prefix}-{body.request_id or request_id}",
            "created": int(time.time()),
            "model": service.name,
        }
        # A chunk is written for every token, so the fields common to all are encoded once.
        head = json.encode({**self._head, "object": self.chunk_object})
        self._chunk_start = b"data: " + head.removesuffix(b"}") + b',"choices":['

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        choices = [Raw(self._choice(delta, streamed=False)) for delta in deltas]
        head = {**self._head, "object": self.whole_object, **self._beside_choices(deltas[0])}
        return json.encode({**head, "choices": choices, "usage": _usage(usage)})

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
                tokens += self._echoed_tokens(delta) + len(delta.prompt_logprobs)
        return tokens > _FEW_TOKENS

    def _choice(self, delta: Delta, streamed: bool) -> bytes:
        content = self._content(delta, streamed)
        if self._wants_token_ids:
            content["token_ids"] = delta.token_ids
        return json.encode({"index": delta.index, **content, "finish_reason": delta.finish_reason})

    @abstractmethod
    def _content(self, delta: Delta, streamed: bool) -> Json:
        """Returns the fields of a choice that carry its text and its logprobs."""

    def _about_prompt(self, delta: Delta) -> Json:
        """Returns vLLM's prompt fields. They go in a completion's choices, or beside a chat's."""
        fields: Json = {}
        if self._wants_token_ids:
            fields["prompt_token_ids"] = list(delta.prompt_token_ids)
        if self._wants_prompt_logprobs:
            fields["prompt_logprobs"] = prompt_logprobs(self._tokenizer, delta)
        return fields

    def _beside_choices(self, delta: Delta) -> Json:
        return {}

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
        self._is_truncated = body.truncate_prompt_tokens is not None
        self._echo_lengths: dict[int, int] = {}
        """The length of the echoed text before each reply, by the index of the choice."""

    def _content(self, delta: Delta, streamed: bool) -> Json:
        text = text_in(delta.parts)
        echo = None
        if self._echoed_prompts and delta.is_first:
            prompt = self._echoed_prompts[delta.index // self._choices_per_prompt]
            sent = delta.prompt_token_ids if self._is_truncated else prompt
            echo = echo_of(self._tokenizer, sent, delta.prompt_token_ids)
            self._echo_lengths[delta.index] = len(echo.text)
            text = echo.text + text
        logprobs = None
        if delta.logprobs is not None:
            reply_start = self._echo_lengths.get(delta.index, 0)
            logprobs = completion_logprobs(self._tokenizer, delta, echo, reply_start)
        about_prompt = self._about_prompt(delta) if delta.is_first else {}
        return {"text": text, "logprobs": logprobs, **about_prompt}

    def _echoed_tokens(self, delta: Delta) -> int:
        return len(delta.prompt_token_ids) if self._echoed_prompts else 0


class ChatEncoder(_ChoicesEncoder):
    id_prefix = "chatcmpl"
    whole_object = "chat.completion"
    chunk_object = "chat.completion.chunk"

    def __init__(self, service: Service, body: schemas.ChatRequest, request_id: str) -> None:
        super().__init__(service, body, request_id)
        self._includes_reasoning = body.include_reasoning
        self._separates_reasoning = service.separates_reasoning_in_chat
        self._owes_prompt_token_ids = body.return_token_ids
        self._started_calls: Counter[int] = Counter()
        """How many tool calls have started, by the index of the choice."""

    def chunks(self, deltas: Sequence[Delta], usage: Usage | None) -> bytes:
        chunks = super().chunks(deltas, usage)
        if self._owes_prompt_token_ids and deltas:
            self._owes_prompt_token_ids = False
            fields = json.encode(self._about_prompt(deltas[0])).removesuffix(b"}")
            return b"data: " + fields + b"," + chunks.removeprefix(b"data: {")
        return chunks

    def _beside_choices(self, delta: Delta) -> Json:
        return self._about_prompt(delta)

    def _content(self, delta: Delta, streamed: bool) -> Json:
        message: Json = {}
        # The role gets no chunk of its own, since clients take any chunk for the first token.
        if delta.is_first:
            message["role"] = "assistant"
        parts = delta.parts if streamed else _with_broken_calls_as_text(delta.parts)
        text = text_in(parts)
        thought = ""
        calls = []
        for part in parts:
            if isinstance(part, Thought):
                thought += part.text if self._includes_reasoning else ""
            elif not isinstance(part, Text):
                calls.append(part)
        entries = self._call_entries(delta.index, calls, streamed) if calls else []
        message["content"] = (text or None) if entries else text
        if entries:
            message["tool_calls"] = entries
        if thought or (self._separates_reasoning and not streamed):
            message["reasoning"] = message["reasoning_content"] = thought or None
        if not streamed:
            message["refusal"] = None
        logprobs = None
        if delta.logprobs is not None:
            logprobs = chat_logprobs(self._tokenizer, delta.logprobs)
        key = "delta" if streamed else "message"
        return {key: message, "logprobs": logprobs}

    def _call_entries(self, choice: int, parts: Sequence[Part], streamed: bool) -> list[Json]:
        """Returns an entry for each call in `parts`, where a call's arguments are one part."""
        entries: list[Json] = []
        for part in parts:
            if isinstance(part, CallStart):
                entry: Json = {"index": self._started_calls[choice]} if streamed else {}
                entry["id"] = new_call_id("call", part.spelling)
                entry["type"] = "function"
                entry["function"] = {"name": part.name, "arguments": ""}
                entries.append(entry)
                self._started_calls[choice] += 1
            elif isinstance(part, CallArguments):
                if not entries:
                    entries.append({"index": self._started_calls[choice] - 1, "function": {}})
                entries[-1]["function"]["arguments"] = part.text
        return entries


@dataclass(frozen=True, kw_only=True)
class ScoreEncoder(Encoder):
    model: str
    apply_softmax: bool

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        return json.encode(self._reply(deltas, usage))

    def _reply(self, deltas: Sequence[Delta], usage: Usage) -> Json:
        scores = [label_scores(delta.label_logprobs, self.apply_softmax) for delta in deltas]
        return {"object": "scoring", "model": self.model, "scores": scores, "usage": _usage(usage)}


@dataclass(frozen=True, kw_only=True)
class GenerativeScoringEncoder(ScoreEncoder):
    """Adds vLLM's `data`, which holds the first label's score for each item."""

    request_id: str

    def _reply(self, deltas: Sequence[Delta], usage: Usage) -> Json:
        reply = super()._reply(deltas, usage)
        reply["id"] = f"generative-scoring-{self.request_id}"
        reply["object"] = "list"
        reply["created"] = int(time.time())
        reply["data"] = [
            {"index": index, "object": "score", "score": row[0]}
            for index, row in enumerate(reply["scores"])
        ]
        return reply


def error_body(error: ApiError) -> bytes:
    return json.encode({"error": error_fields(error)})


def error_fields(error: ApiError) -> Json:
    return {
        "message": error.message,
        "type": "invalid_request_error" if error.status < 500 else "server_error",
        "param": error.param,
        "code": _error_code(error),
    }


def _error_code(error: ApiError) -> str | None:
    if error.is_prompt_too_long:
        return "context_length_exceeded"
    if error.status == 401:
        return "invalid_api_key"
    if error.status == 404 and error.param == "model":
        return "model_not_found"
    if error.status == 429:
        return "overloaded"
    return None


def _with_broken_calls_as_text(parts: Sequence[Part]) -> list[Part]:
    kept: list[Part] = []
    call_start = 0
    for part in parts:
        if isinstance(part, CallStart):
            call_start = len(kept)
        if isinstance(part, CallEnd) and part.broken_text is not None:
            kept[call_start:] = [Text(part.broken_text)]
        else:
            kept.append(part)
    return kept


def _chunk_end(usage: Usage | None) -> bytes:
    """Closes the list of choices, the chunk and the event."""
    if usage is None:
        return b"]}\n\n"
    return b'],"usage":' + json.encode(_usage(usage)) + b"}\n\n"


def _usage(usage: Usage) -> Json:
    details: Json = {"cached_tokens": usage.cached_tokens}
    if usage.miss:
        details["cache_miss"] = usage.miss
    return {
        "prompt_tokens": usage.prompt_tokens,
        "completion_tokens": usage.generated_tokens,
        "total_tokens": usage.prompt_tokens + usage.generated_tokens,
        "prompt_tokens_details": details,
    }
