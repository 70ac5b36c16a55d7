"""Compiles grammars beside the step loop, so that no other request waits for one."""

from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import lru_cache
from typing import NamedTuple

from llguidance import LLMatcher, LLTokenizer

from klpm.engine.heap import trim_heap
from klpm.engine.protocol import Submission, Vocabulary
from klpm.engine.text.replies.grammars import on_deep_stack

_THREADS = 2
_CACHED_GRAMMARS = 16


class Compilation(NamedTuple):
    submission: Submission
    matcher: Future[LLMatcher]


class Matchers:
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
        """Takes up to a second or two with the GIL, and much memory, so call it only on need."""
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
        """Takes out those that are done, after waiting up to `timeout` seconds for the first."""
        futures = [compilation.matcher for compilation in self._compiling.values()]
        wait(futures, timeout, FIRST_COMPLETED)
        done = [
            compilation for compilation in self._compiling.values() if compilation.matcher.done()
        ]
        for compilation in done:
            del self._compiling[compilation.submission.request_id]
        return done

    def _compile(self, grammar: str) -> LLMatcher:
        if self._tokenizer is None:
            raise ValueError("the model's tokenizer does not work with grammars")
        matcher = LLMatcher(self._tokenizer, grammar, log_level=0)
        matcher.compute_logit_bias()  # The first mask builds most of the lexer.
        return matcher
