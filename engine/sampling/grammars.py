"""Constrained decoding: compiles grammars into llguidance's matchers, and makes their masks."""

from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import lru_cache
from itertools import islice, takewhile
from operator import eq
from typing import NamedTuple

from llguidance import LLMatcher, LLParserLimits, LLTokenizer

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.heap import trim_heap
from klpm.engine.protocol import Submission, Vocabulary
from klpm.engine.scheduling.request import Request
from klpm.engine.text.replies.grammars import on_deep_stack
from klpm.kernels.arithmetic import round_up
from klpm.kernels.sampling.edits import MASK_BITS

_THREADS = 2
_CACHED_GRAMMARS = 16
_MAX_REASON_LENGTH = 300
_BYTE_BITS = 8


class Compilation(NamedTuple):
    submission: Submission
    matcher: Future[LLMatcher]


class Matchers:
    """Compiles grammars in threads, so that the step loop never waits for one."""

    def __init__(self) -> None:
        self._tokenizer: LLTokenizer | None = None
        self._pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="grammar")
        self._compiling: dict[int, Compilation] = {}
        self._compiled = lru_cache(_CACHED_GRAMMARS)(
            lambda grammar: on_deep_stack(self._compile, grammar)
        )

    def __len__(self) -> int:
        return len(self._compiling)

    @property
    def has_vocabulary(self) -> bool:
        return self._tokenizer is not None

    def learn(self, vocabulary: Vocabulary) -> None:
        """Builds the tokenizer. Call it on need: it takes much memory, and up to 2 s of the GIL."""
        self._tokenizer = LLTokenizer(vocabulary.tokenizer_json, eos_token=vocabulary.eos_ids)
        trim_heap()

    def start(self, submission: Submission) -> None:
        future = self._pool.submit(lambda: self._compiled(submission.sampling.grammar).deep_copy())
        self._compiling[submission.request_id] = Compilation(submission, future)

    def cancel(self, request_id: int) -> None:
        compilation = self._compiling.pop(request_id, None)
        if compilation is not None:
            compilation.matcher.cancel()

    def cancel_all(self) -> None:
        for request_id in list(self._compiling):
            self.cancel(request_id)

    def finished(self, timeout: float) -> list[Compilation]:
        """Removes and returns the finished compilations. Waits up to `timeout` for the first."""
        futures = {request_id: job.matcher for request_id, job in self._compiling.items()}
        wait(futures.values(), timeout, FIRST_COMPLETED)
        done = [request_id for request_id, future in futures.items() if future.done()]
        return [self._compiling.pop(request_id) for request_id in done]

    def _compile(self, grammar: str) -> LLMatcher:
        if self._tokenizer is None:
            raise ValueError("the model's tokenizer does not work with grammars")
        most = LLParserLimits(max_items_in_row=limits.MAX_GRAMMAR_ALTERNATIVES)
        matcher = LLMatcher(self._tokenizer, grammar, log_level=0, limits=most)
        matcher.compute_logit_bias()  # The first mask builds most of the lexer.
        return matcher


class GrammarMasks:
    """Says which tokens one request's grammar allows, as packed bits.

    The matcher consumes only committed tokens, so a rejected draft leaves nothing to undo.
    """

    def __init__(self, matcher: LLMatcher, prompt_length: int, vocab_size: int) -> None:
        self._matcher = matcher
        self._consumed = prompt_length
        self._mask_bytes = round_up(vocab_size, MASK_BITS) // _BYTE_BITS
        self._forced: deque[int] = deque()
        """The next tokens, if known. The matcher would tokenize all of them for each mask."""
        self._after_draft: list[bytearray] = []
        """The mask after each token of this step's draft."""

    def mask_at(self, request: Request, position: int) -> bytearray:
        """The mask for the token at `position`, as kernels/sampling/edits.py lays it out."""
        drafted = position - len(request.tokens)
        if drafted >= 0:
            return self._after_draft[drafted]
        self._catch_up(request, position)
        if self._forced and self._forced[0] not in request.stop_token_ids:
            return self._only(self._forced[0])
        return _mask(self._matcher, request.stop_token_ids, self._mask_bytes)

    def forced(self, request: Request, most: int) -> list[int]:
        """The tokens that the grammar forces next, beginning at the request's placeholder."""
        self._catch_up(request, len(request.tokens) - 1)
        return list(islice(self._forced, most))

    def allow(self, request: Request, draft: list[int]) -> int:
        """Makes the masks for a draft, and returns how many of its tokens the grammar allows."""
        forced = self.forced(request, len(draft) + 1)
        if len(forced) > len(draft) and request.stop_token_ids.isdisjoint(forced):
            agreed = len(list(takewhile(bool, map(eq, draft, forced))))
            self._after_draft = [self._only(token) for token in forced[1 : agreed + 1]]
            return agreed
        self._after_draft = []
        allowed = draft[: self._matcher.validate_tokens(draft)]
        if allowed:
            ahead = self._matcher.deep_copy()  # Some grammars cannot take tokens back.
            with suppress(InvalidRequestError):  # It is raised again if the reply gets there.
                for token in allowed:
                    ahead.consume_token(token)
                    self._after_draft.append(_mask(ahead, request.stop_token_ids, self._mask_bytes))
        return len(self._after_draft)

    def _catch_up(self, request: Request, position: int) -> None:
        for token in request.tokens[self._consumed : position]:
            self._matcher.consume_token(token)
            if self._forced and self._forced.popleft() != token:
                self._forced.clear()
        self._consumed = position
        if not self._forced:
            self._forced.extend(self._matcher.compute_ff_tokens())

    def _only(self, token: int) -> bytearray:
        mask = bytearray(self._mask_bytes)
        mask[token // _BYTE_BITS] = 1 << token % _BYTE_BITS
        return mask


def allows(mask: bytearray, token: int) -> bool:
    byte, bit = divmod(token, _BYTE_BITS)
    return bool(mask[byte] & (1 << bit))


def _mask(matcher: LLMatcher, stop_token_ids: frozenset[int], size: int) -> bytearray:
    mask = bytearray(matcher.compute_bitmask()[:size].ljust(size, b"\0"))
    if matcher.is_error():
        reason = matcher.get_error().splitlines()[0][:_MAX_REASON_LENGTH]
        if "Current row has" in reason:
            reason = (
                f"it allows more than {limits.MAX_GRAMMAR_ALTERNATIVES} alternatives at one place, "
                "where an optional property counts as four"
            )
        raise InvalidRequestError(f"the schema cannot be enforced: {reason}")
    if not matcher.is_accepting():  # A stop token there would end an unfinished value.
        for token in stop_token_ids:
            byte, bit = divmod(token, _BYTE_BITS)
            if byte < size:
                mask[byte] &= ~(1 << bit)
    if mask == bytes(size):
        raise InvalidRequestError("the schema and stop_token_ids leave no token to pick")
    return mask
