"""The JSON of OpenAI's replies and stream chunks."""

import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from msgspec import json

from klpm.server.generation import Delta


class Format(ABC):
    """Encodes the reply to one request."""

    id_prefix: str
    whole_object: str
    chunk_object: str

    def __init__(self, model: str) -> None:
        self._head = {
            "id": f"{self.id_prefix}-{uuid.uuid4().hex}",
            "created": int(time.time()),
            "model": model,
        }
        # The fields that every chunk repeats are encoded once.
        head = json.encode({**self._head, "object": self.chunk_object})
        self._chunk_start = b"data: " + head[:-1] + b',"choices":['

    @abstractmethod
    def _content(self, delta: Delta, streamed: bool) -> tuple[str, object]:
        """The field of a choice that carries its text."""

    def _choice(self, delta: Delta, streamed: bool) -> dict[str, object]:
        name, content = self._content(delta, streamed)
        return {
            "index": delta.index,
            name: content,
            "logprobs": None,
            "finish_reason": delta.finish_reason,
        }

    def whole(self, deltas: Sequence[Delta], usage: Mapping[str, object]) -> bytes:
        choices = [self._choice(delta, streamed=False) for delta in deltas]
        return json.encode(
            {**self._head, "object": self.whole_object, "choices": choices, "usage": usage}
        )

    def chunk(self, delta: Delta) -> bytes:
        return b"%b%b]}\n\n" % (self._chunk_start, json.encode(self._choice(delta, streamed=True)))

    def usage_chunk(self, usage: Mapping[str, object]) -> bytes:
        return b'%b],"usage":%b}\n\n' % (self._chunk_start, json.encode(usage))


class CompletionFormat(Format):
    id_prefix = "cmpl"
    whole_object = chunk_object = "text_completion"

    def _content(self, delta: Delta, streamed: bool) -> tuple[str, object]:
        return "text", delta.text


class ChatFormat(Format):
    id_prefix = "chatcmpl"
    whole_object = "chat.completion"
    chunk_object = "chat.completion.chunk"

    def _content(self, delta: Delta, streamed: bool) -> tuple[str, object]:
        # The role comes with the first token: clients take any chunk for the first token.
        role = {"role": "assistant"} if delta.first else {}
        return "delta" if streamed else "message", {**role, "content": delta.text}
