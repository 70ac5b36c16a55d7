"""One request's output, built from the engine's events."""

from collections.abc import Sequence

from klpm.engine.outputs import TokenLogprob
from klpm.engine.protocol import FinishReason, Submission, TokenEvent
from klpm.engine.text.detokenizer import Detokenizer
from klpm.engine.text.stop_strings import StopStrings
from klpm.engine.text.tokenizer import Tokenizer


class Reply:
    """The engine knows nothing of stop strings: when one ends the reply, abort the request."""

    def __init__(self, tokenizer: Tokenizer, submission: Submission, stop: Sequence[str]) -> None:
        self._detokenizer = Detokenizer(tokenizer, memoryview(submission.prompt).cast("i"))
        self._stop_strings = StopStrings(stop)
        self._stop_token_ids = submission.stop_token_ids
        self._min_tokens = submission.sampling.min_tokens
        self._pieces: list[str] = []
        self._characters = 0
        self.token_ids: list[int] = []
        self.logprobs: list[TokenLogprob] = []
        self.offsets: list[int] = []
        """Where in the text each of `logprobs` begins."""
        self.prompt_logprobs: list[TokenLogprob] = []
        """From the prompt's second token on."""
        self.label_logprobs: list[float] = []
        self.cached_tokens = 0
        self.finish_reason: FinishReason | None = None

    @property
    def text(self) -> str:
        """All that `feed` has returned."""
        return "".join(self._pieces)

    def feed(self, event: TokenEvent) -> str:
        """The new text that is safe to send. Events after the end are ignored."""
        if self.finish_reason is not None:
            return ""
        self.cached_tokens = event.cached_tokens
        if (extras := event.logprobs) is not None:
            self.prompt_logprobs += extras.prompt
            self.label_logprobs += extras.labels
            if extras.token and event.token_id is not None:
                self.logprobs.append(extras.token)
                self.offsets.append(self._characters)
        is_last = event.finish_reason is not None
        text = ""
        if event.token_id is not None:
            self.token_ids.append(event.token_id)
            if not (is_last and event.token_id in self._stop_token_ids):
                text = self._detokenizer.feed(event.token_id)
        self._characters += len(text)
        if is_last:
            text += self._detokenizer.flush()
        if len(self.token_ids) > self._min_tokens:
            text = self._stop_strings.feed(text)
        if is_last:
            text += self._stop_strings.flush()
        self.finish_reason = "stop" if self._stop_strings.found else event.finish_reason
        self._pieces.append(text)
        return text
