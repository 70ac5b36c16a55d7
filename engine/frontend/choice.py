"""Builds one reply from the engine's events, and hands it to the caller in deltas."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from klpm.engine.outputs import TokenLogprob
from klpm.engine.protocol import FinishReason, Submission, TokenEvent
from klpm.engine.text.replies.parts import Part, Text, joined
from klpm.engine.text.replies.reply import Reply
from klpm.engine.text.replies.reply_parser import ReplyParser

EndOfChoice = FinishReason | Literal["tool_calls"]

_FLOAT32_BYTES = 4


class Delta(Struct, kw_only=True, gc=False):
    """All that one choice has produced since its last delta."""

    index: int
    """The choice's index, counted over all prompts of a batch."""
    is_first: bool
    parts: list[Part]
    """The reasoning, text and tool calls that are new."""
    token_ids: list[int]
    """The tokens that are new."""
    finish_reason: EndOfChoice | None
    stop_string: str | None
    """The stop string that ended the reply."""
    reasoning_tokens: int
    """Counted over the whole reply so far."""
    logprobs: list[TokenLogprob] | None
    """One for each new token. None unless the request asked for them."""
    text_offsets: list[int]
    """Where in the whole reply's text each of `logprobs` begins."""
    prompt_token_ids: Sequence[int]
    prompt_logprobs: list[TokenLogprob]
    """If the request asked for them: from the prompt's second token on."""
    label_logprobs: list[float]
    """The answer to a scoring request."""
    embedding: bytes | None
    """The answer to an embedding request, as in `TokenEvent`."""


class Choice:
    """Send `submission` to the engine, and `feed` this the events that come back."""

    def __init__(
        self,
        *,
        index: int,
        submission: Submission,
        reply: Reply,
        parser: ReplyParser | None,
        dimensions: int | None = None,
    ) -> None:
        """With `dimensions`, an embedding is cut to so many values."""
        self.index = index
        self.submission = submission
        self.reply = reply
        self.prompt_token_ids: Sequence[int] = memoryview(submission.prompt).cast("i")
        self._parser = parser
        self._embedding_bytes = dimensions and dimensions * _FLOAT32_BYTES
        self._untaken_parts: list[Part] = []
        self._taken_tokens = 0
        self._taken_logprobs = 0
        self._is_first = True

    def feed(self, event: TokenEvent) -> None:
        reply = self.reply
        if reply.finish_reason:
            return
        text = reply.feed(event)
        if self._parser:
            self._untaken_parts += self._parser.feed(
                text,
                tokens=0 if event.token_id is None else 1,
                is_last=reply.finish_reason is not None,
                is_cut_off=event.finish_reason != "stop",
            )
        elif text:
            self._untaken_parts.append(Text(text))

    def take_delta(self) -> Delta:
        reply = self.reply
        parser = self._parser
        parts = self._untaken_parts
        self._untaken_parts = []
        if len(parts) > 1:
            parts = joined(parts)
        token_ids = reply.token_ids[self._taken_tokens :]
        self._taken_tokens = len(reply.token_ids)

        finish_reason: EndOfChoice | None = reply.finish_reason
        if finish_reason == "stop" and parser and parser.has_called:
            finish_reason = "tool_calls"

        logprobs = None
        text_offsets = []
        if self.submission.sampling.logprobs is not None:
            logprobs = reply.logprobs[self._taken_logprobs :]
            text_offsets = reply.offsets[self._taken_logprobs :]
            self._taken_logprobs = len(reply.logprobs)

        is_first = self._is_first
        self._is_first = False
        return Delta(
            index=self.index,
            is_first=is_first,
            parts=parts,
            token_ids=token_ids,
            finish_reason=finish_reason,
            stop_string=reply.stop_string,
            reasoning_tokens=parser.reasoning_tokens if parser else 0,
            logprobs=logprobs,
            text_offsets=text_offsets,
            prompt_token_ids=self.prompt_token_ids,
            prompt_logprobs=reply.prompt_logprobs,
            label_logprobs=reply.label_logprobs,
            embedding=reply.embedding and reply.embedding[: self._embedding_bytes],
        )
