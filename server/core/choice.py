"""One sequence of a response, and what the client has not yet seen of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from klpm.engine.protocol import Submission, TokenEvent
from klpm.engine.text.reply import Reply
from klpm.engine.text.tool_parser import ToolCall, ToolParser


@dataclass(slots=True)
class Delta:
    """All that one choice has produced since its last delta."""

    choice: "Choice"
    text: str
    first: bool
    finish_reason: str | None
    logprobs: slice
    """Into the reply's."""
    calls: list[ToolCall]

    @property
    def details(self) -> int:
        """Roughly how many tokens take work of their own to encode."""
        echoed = (
            self.choice.submission.prompt_length
            if self.first and self.choice.echo is not None
            else 0
        )
        return echoed + len(self.choice.reply.logprobs[self.logprobs])


@dataclass(slots=True)
class Choice:
    index: int
    submission: Submission
    reply: Reply
    echo: str | Sequence[int] | None = None
    """The prompt as it was sent, if the reply starts with it."""
    echo_length: int = 0
    tools: ToolParser | None = None
    last_token_at: float | None = None
    _unsent: list[str] = field(default_factory=list)
    _sent_logprobs: int | None = None

    def feed(self, event: TokenEvent) -> None:
        self._unsent.append(self.reply.feed(event))

    def take_delta(self) -> Delta:
        text, reason = "".join(self._unsent), str(self.reply.finish_reason or "")
        calls: list[ToolCall] = []
        self._unsent.clear()
        if self.tools:
            text = self.tools.feed(text)
            if reason:
                rest, calls = self.tools.finish()
                text += rest
                reason = "tool_calls" if calls and reason == "stop" else reason
        sent, self._sent_logprobs = self._sent_logprobs, len(self.reply.logprobs)
        return Delta(
            self, text, sent is None, reason or None, slice(sent, self._sent_logprobs), calls
        )
