"""The JSON of replies and stream chunks."""

import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from msgspec import Raw, json

from klpm.engine.frontend.scoring import label_scores
from klpm.engine.text.tokenizer import Tokenizer
from klpm.server.core.choice import Delta
from klpm.server.openai.logprobs import chat_logprobs, completion_logprobs, echo_of

Usage = Mapping[str, object]


class Format(ABC):
    """Encodes the reply to one request."""

    id_prefix: str
    whole_object: str
    chunk_object: str

    def __init__(self, model: str, request_id: str, tokenizer: Tokenizer) -> None:
        self._tokenizer = tokenizer
        self._head = {
            "id": f"{self.id_prefix}-{request_id}",
            "created": int(time.time()),
            "model": model,
        }
        # The fields that every chunk repeats are encoded once.
        head = json.encode({**self._head, "object": self.chunk_object})
        self._chunk_start = b"data: " + head[:-1] + b',"choices":['

    @abstractmethod
    def _content(self, delta: Delta, streamed: bool) -> dict[str, object]:
        """The fields of a choice that carry its text and its logprobs."""

    def _choice(self, delta: Delta, streamed: bool) -> bytes:
        content = self._content(delta, streamed)
        return json.encode(
            {"index": delta.choice.index, **content, "finish_reason": delta.finish_reason}
        )

    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        choices = [Raw(self._choice(delta, streamed=False)) for delta in deltas]
        return json.encode(
            {**self._head, "object": self.whole_object, "choices": choices, "usage": usage}
        )

    def chunks(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        end = b'],"usage":%b}\n\n' % json.encode(usage) if usage else b"]}\n\n"
        return b"".join(self._chunk_start + self._choice(delta, True) + end for delta in deltas)

    def usage_chunk(self, usage: Usage) -> bytes:
        return b'%b],"usage":%b}\n\n' % (self._chunk_start, json.encode(usage))


class CompletionFormat(Format):
    id_prefix = "cmpl"
    whole_object = chunk_object = "text_completion"

    def _content(self, delta: Delta, streamed: bool) -> dict[str, object]:
        choice, text, logprobs, prompt_offsets = delta.choice, delta.text, None, None
        if choice.echo is not None and delta.first:
            echo, prompt_offsets = echo_of(self._tokenizer, choice.echo, choice.submission)
            text, choice.echo_length = echo + text, len(echo)
        if choice.submission.sampling.logprobs is not None:
            logprobs = completion_logprobs(self._tokenizer, delta, prompt_offsets)
        return {"text": text, "logprobs": logprobs}


class ChatFormat(Format):
    id_prefix = "chatcmpl"
    whole_object = "chat.completion"
    chunk_object = "chat.completion.chunk"

    def _content(self, delta: Delta, streamed: bool) -> dict[str, object]:
        # The role comes with the first token: clients take any chunk for the first token.
        message: dict[str, object] = {"role": "assistant"} if delta.first else {}
        message["content"] = delta.text or (None if delta.calls else "")
        if delta.calls:
            message["tool_calls"] = [
                ({"index": index} if streamed else {})
                | {"id": f"call_{uuid.uuid4().hex}", "type": "function", "function": call._asdict()}
                for index, call in enumerate(delta.calls)
            ]
        wanted = delta.choice.submission.sampling.logprobs is not None
        logprobs = chat_logprobs(self._tokenizer, delta) if wanted else None
        return {"delta" if streamed else "message": message, "logprobs": logprobs}


def scoring_body(model: str, apply_softmax: bool, deltas: Sequence[Delta], usage: Usage) -> bytes:
    scores = [label_scores(delta.choice.reply.label_logprobs, apply_softmax) for delta in deltas]
    return json.encode({"object": "scoring", "model": model, "scores": scores, "usage": usage})
