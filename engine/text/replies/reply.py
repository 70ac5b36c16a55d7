"""One request's output, built from the engine's events and cut at its stop strings."""

from collections.abc import Sequence

from klpm.engine.outputs import TokenLogprob
from klpm.engine.protocol import FinishReason, Submission, TokenEvent
from klpm.engine.text.replies.scanner import start_of_partial
from klpm.engine.text.tokenizer.detokenizer import Detokenizer
from klpm.engine.text.tokenizer.tokenizer import Tokenizer


class Reply:
    """If a stop string ends the reply, abort the request: the engine sees only tokens."""

    def __init__(
        self,
        tokenizer: Tokenizer,
        submission: Submission,
        stop: Sequence[str],
        *,
        keeps_stop: bool = False,
        skip_special_tokens: bool = True,
        visible: frozenset[int] = frozenset(),
    ) -> None:
        """With `keeps_stop`, the text includes the stop string or token that ends it."""
        prompt = memoryview(submission.prompt).cast("i")
        self._detokenizer = Detokenizer(tokenizer, prompt, skip_special_tokens, visible)
        self._stop_strings = StopStrings(stop)
        self._keeps_stop = keeps_stop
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
        self.embedding: bytes | None = None
        self.cached_tokens = 0
        self.finish_reason: FinishReason | None = None
        self.error: str | None = None
        """The cause, if `finish_reason` is "error"."""

    @property
    def text(self) -> str:
        """All that `feed` has returned."""
        return "".join(self._pieces)

    @property
    def stop_string(self) -> str | None:
        """The stop string that ended the reply."""
        return self._stop_strings.found

    def feed(self, event: TokenEvent) -> str:
        """Returns the new text that is safe to send. Events after the end are ignored."""
        if self.finish_reason is not None:
            return ""
        self.cached_tokens = event.cached_tokens
        self.embedding = event.embedding
        logprobs = event.logprobs
        if logprobs is not None:
            self.prompt_logprobs += logprobs.prompt
            self.label_logprobs += logprobs.labels
            if logprobs.token and event.token_id is not None:
                self.logprobs.append(logprobs.token)
                self.offsets.append(self._characters)
        is_last = event.finish_reason is not None
        text = ""
        if event.token_id is not None:
            self.token_ids.append(event.token_id)
            is_stop_token = is_last and event.token_id in self._stop_token_ids
            if self._keeps_stop or not is_stop_token:
                text = self._detokenizer.feed(event.token_id)
        self._characters += len(text)
        if is_last:
            text += self._detokenizer.flush()
        text = self._stop_strings.feed(text, may_stop=len(self.token_ids) > self._min_tokens)
        if is_last:
            text += self._stop_strings.flush()
        if self._keeps_stop and self._stop_strings.found:
            text += self._stop_strings.found
        self.finish_reason = "stop" if self._stop_strings.found else event.finish_reason
        if self.finish_reason == "error":
            self.error = event.error
        self._pieces.append(text)
        return text


class StopStrings:
    """Passes text on up to the first complete stop string, however it is cut into pieces."""

    def __init__(self, stops: Sequence[str]) -> None:
        self._stops = tuple(stops)
        self._held = ""
        self.found: str | None = None

    def feed(self, piece: str, may_stop: bool = True) -> str:
        """The text that is now known not to belong to a stop string.

        Without `may_stop`, a stop string cannot end in this piece, but it can begin there.
        """
        if self.found:
            return ""
        if not self._stops:
            return piece
        text = self._held + piece
        matches = []
        for stop in self._stops:
            # A match that lies within the held text ended when it was not allowed to stop.
            start = text.find(stop, max(0, len(self._held) - len(stop) + 1))
            if start >= 0:
                matches.append((start + len(stop), start))
        if matches and may_stop:
            end, start = min(matches)  # The one that ends first, and of those the longest.
            self.found = text[start:end]
            self._held = ""
            return text[:start]
        safe = min(start_of_partial(stop, text) for stop in self._stops)
        self._held = text[safe:]
        return text[:safe]

    def flush(self) -> str:
        """Ends the text, and returns what was held back as the possible start of a stop string."""
        held = self._held
        self._held = ""
        return held
