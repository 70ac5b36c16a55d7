"""One reply in the making, and the deltas in which a caller reads it."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from klpm.engine.outputs import TokenLogprob
from klpm.engine.protocol import FinishReason, Submission, TokenEvent
from klpm.engine.text.parts import CallArguments, CallEnd, CallStart, Part, Text
from klpm.engine.text.reply import Reply
from klpm.engine.text.tool_parser import ToolCall, ToolParser

EndOfChoice = FinishReason | Literal["tool_calls"]


class Delta(Struct, kw_only=True, gc=False):
    """All that one choice has produced since its last delta."""

    index: int
    """Of the choice, counted over all prompts of a batch."""
    is_first: bool
    parts: list[Part]
    """The reasoning, text and tool calls that are new."""
    text: str
    tool_calls: list[ToolCall]
    """They come whole, in the last delta."""
    finish_reason: EndOfChoice | None
    stop_string: str | None
    """The one that ended the reply."""
    reasoning_tokens: int
    """Of the whole reply so far."""
    logprobs: list[TokenLogprob] | None
    """Of the new tokens. None unless the request asked for them."""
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
        self, *, index: int, submission: Submission, reply: Reply, tools: ToolParser | None
    ) -> None:
        self.index = index
        self.submission = submission
        self.reply = reply
        self.prompt_token_ids: Sequence[int] = memoryview(submission.prompt).cast("i")
        self._tools = tools
        self._untaken_text: list[str] = []
        self._taken_logprobs = 0
        self._is_first = True

    def feed(self, event: TokenEvent) -> None:
        self._untaken_text.append(self.reply.feed(event))

    def take_delta(self) -> Delta:
        reply = self.reply
        text = "".join(self._untaken_text)
        self._untaken_text.clear()

        finish_reason: EndOfChoice | None = reply.finish_reason
        tool_calls: list[ToolCall] = []
        if self._tools:
            text = self._tools.feed(text)
            if finish_reason:
                held_text, tool_calls = self._tools.finish()
                text += held_text
            if tool_calls and finish_reason == "stop":
                finish_reason = "tool_calls"

        parts: list[Part] = [Text(text)] if text else []
        for call in tool_calls:
            parts += [CallStart(call.name), CallArguments(call.arguments), CallEnd()]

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
            text=text,
            tool_calls=tool_calls,
            finish_reason=finish_reason,
            stop_string=reply.stop_string,
            reasoning_tokens=0,
            logprobs=logprobs,
            text_offsets=text_offsets,
            prompt_token_ids=self.prompt_token_ids,
            prompt_logprobs=reply.prompt_logprobs,
            label_logprobs=reply.label_logprobs,
            embedding=reply.embedding,
        )
