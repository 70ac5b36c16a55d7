"""The engine as a Python object, for batches that are known in advance."""

import math
import weakref
from collections import Counter, deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from numbers import Integral
from os import PathLike, fspath
from threading import RLock
from typing import Any, Self, cast

from klpm.engine.engine import Engine
from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.frontend.choice import Choice
from klpm.engine.frontend.description import describe
from klpm.engine.frontend.frontend import Frontend
from klpm.engine.frontend.intake import one_for_each
from klpm.engine.frontend.requests import (
    Chat,
    EmbeddingRequest,
    GenerationRequest,
    Priorities,
    Prompt,
    ScoringRequest,
)
from klpm.engine.frontend.scoring import label_scores, unit_vector
from klpm.engine.machine import torchrun_place
from klpm.engine.options import EngineOptions
from klpm.engine.outputs import (
    CompletionOutput,
    EmbeddingOutput,
    EmbeddingRequestOutput,
    RequestOutput,
)
from klpm.engine.progress import progress_bar
from klpm.engine.runner.devices import release_cached_memory
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.replies.parts import text_in
from klpm.engine.text.tokenizer.public import PublicTokenizer

_Prompt = str | Sequence[int]
_Given = _Prompt | Mapping[str, Any]
"""Text, token ids, or either under vLLM's key: `prompt` or `prompt_token_ids`."""
_Conversation = Sequence[Mapping[str, Any]]
_Params = SamplingParams | Sequence[SamplingParams] | None


class LLM:
    """`model` is a folder, a .gguf file or a hub id; None is the demo model.

    The options are the engine flags of `klpm serve`, with underscores. The prefix cache lasts from
    one call to the next. Calls from several threads take turns.

    `priority` is one integer, or a list with one for each prompt or item. Lower runs first.
    `use_tqdm` is vLLM's name for `progress`.
    """

    def __init__(self, model: str | PathLike[str] | None = None, **options: Any) -> None:
        if options.get("k") == math.inf:
            options["k"] = "inf"  # The form in which the other ranks can decode it.
        settings = EngineOptions(**options)
        if (settings.tensor_parallel_size or 1) > 1 and torchrun_place():
            raise StartupError("tensor_parallel_size: LLM starts its own ranks; leave torchrun out")
        described = describe(None if model is None else fspath(model), settings)
        self._defaults = described.sampling_defaults
        self._engine = Engine(described.path, settings, described.tokenizer.vocab_size)
        self._engine_lock = RLock()
        self._running: dict[int, tuple[Choice, deque[Choice]]] = {}
        """By request id: a choice, and where its call collects those that have finished."""
        self._abandoned: deque[int] = deque()
        self._close = weakref.finalize(self, self._engine.close)
        self._frontend = Frontend(
            tokenizer=described.tokenizer,
            info=self._engine.info,
            eos_token_ids=described.eos_token_ids,
            scheduling=settings,
            retrieval=described.retrieval,
        )

    def generate(
        self,
        prompts: _Given | Sequence[_Given],
        sampling_params: _Params = None,
        *,
        progress: bool = True,
        use_tqdm: bool = True,
        priority: Priorities = None,
    ) -> list[RequestOutput]:
        """Continues one prompt or several. Results are in their order."""
        params = sampling_params or SamplingParams(**self._defaults)
        return self._complete(_as_prompts(prompts), params, priority, progress and use_tqdm)

    def as_completed(
        self,
        prompts: _Given | Sequence[_Given],
        sampling_params: _Params = None,
        *,
        priority: Priorities = None,
    ) -> Iterator[tuple[int, RequestOutput]]:
        """As `generate`, but yields each prompt's index and result as soon as that is complete.

        The engine runs only while the caller waits for the next. Closing it aborts the rest.
        """
        batch, params = _as_prompts(prompts), sampling_params or SamplingParams(**self._defaults)
        return self._each_result(batch, self._prepare(batch, params, priority))

    def chat(
        self,
        messages: _Conversation | Sequence[_Conversation],
        sampling_params: _Params = None,
        *,
        progress: bool = True,
        use_tqdm: bool = True,
        tools: Sequence[Mapping[str, Any]] | None = None,
        chat_template_kwargs: Mapping[str, Any] | None = None,
        priority: Priorities = None,
    ) -> list[RequestOutput]:
        """Answers one conversation or several. By default a reply runs until the model ends it.

        The prompt shows the `tools`. A call of one stays in the reply's text.
        """
        is_single = len(messages) and isinstance(messages[0], Mapping)
        batch = cast(Sequence[_Conversation], [messages] if is_single else messages)
        chats = [
            Chat(messages=list(each), tools=_checked(tools), template_kwargs=chat_template_kwargs)
            for each in batch
        ]
        params = sampling_params or SamplingParams(max_tokens=None, **self._defaults)
        return self._complete(chats, params, priority, progress and use_tqdm)

    def embed(
        self, prompts: _Given | Sequence[_Given], *, progress: bool = True, use_tqdm: bool = True
    ) -> list[EmbeddingRequestOutput]:
        """For each prompt, the hidden state of its last token, scaled to length 1."""
        choices = self._frontend.prepare_embedding(EmbeddingRequest(inputs=_as_prompts(prompts)))
        self._run(choices, progress and use_tqdm)
        _raise_first_failure(choices, "prompt")
        return [
            EmbeddingRequestOutput(
                prompt_token_ids=list(choice.prompt_token_ids),
                outputs=EmbeddingOutput(
                    embedding=unit_vector(choice.take_delta().embedding or b"", None).tolist()
                ),
                num_cached_tokens=choice.reply.cached_tokens,
            )
            for choice in choices
        ]

    def get_tokenizer(self) -> PublicTokenizer:
        return PublicTokenizer(self._frontend.tokenizer)

    def score(
        self,
        query: _Prompt,
        items: Sequence[_Prompt],
        label_token_ids: Sequence[int],
        *,
        apply_softmax: bool = False,
        item_first: bool = False,
        cache_salt: str | None = None,
        progress: bool = True,
        use_tqdm: bool = True,
        priority: Priorities = None,
    ) -> list[list[float]]:
        """For each item, the probability of each label as the next token after query and item.

        Those are over the whole vocabulary, or with `apply_softmax` over the labels alone.
        """
        request = ScoringRequest(
            query=query,
            items=items,
            label_token_ids=label_token_ids,
            item_first=item_first,
            cache_salt=cache_salt,
            priority=priority,
        )
        choices = self._frontend.prepare_scoring(request)
        self._run(choices, progress and use_tqdm)
        _raise_first_failure(choices, "item")
        return [label_scores(choice.reply.label_logprobs, apply_softmax) for choice in choices]

    def close(self) -> None:
        """Frees the model and the cache, and stops the other ranks."""
        with self._engine_lock:
            self._close()
            if hasattr(self, "_engine"):
                device = self._engine.ranks.device
                del self._engine  # Its tensors must be gone before their memory can be released.
                release_cached_memory(device)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _complete(
        self,
        prompts: Sequence[Prompt],
        params: SamplingParams | Sequence[SamplingParams],
        priority: Priorities,
        progress: bool,
    ) -> list[RequestOutput]:
        choices_by_prompt = self._prepare(prompts, params, priority)
        self._run(list(chain.from_iterable(choices_by_prompt)), progress)
        return list(map(_output, prompts, choices_by_prompt))

    def _prepare(
        self,
        prompts: Sequence[Prompt],
        params: SamplingParams | Sequence[SamplingParams],
        priority: Priorities,
    ) -> list[list[Choice]]:
        if isinstance(params, SamplingParams):
            params = [params] * len(prompts)
        if len(params) != len(prompts):
            raise InvalidRequestError(
                f"sampling_params has {len(params)} entries for {len(prompts)} prompts",
                "sampling_params",
            )
        priorities = one_for_each(priority, len(prompts))
        requests = [
            GenerationRequest(prompt=prompt, params=own_params, priority=own_priority)
            for prompt, own_params, own_priority in zip(prompts, params, priorities, strict=True)
        ]
        return self._frontend.prepare(requests)

    def _run(self, choices: Sequence[Choice], progress: bool) -> None:
        with (
            self._engine_lock,
            progress_bar(visible=progress) as bar,
            closing(self._as_finished(choices)) as finished,
        ):
            task = bar.add_task("Generating", total=len(choices))
            for _ in finished:
                bar.advance(task)

    def _each_result(
        self, prompts: Sequence[Prompt], choices_by_prompt: Sequence[Sequence[Choice]]
    ) -> Iterator[tuple[int, RequestOutput]]:
        indexes = {choice: index for index, own in enumerate(choices_by_prompt) for choice in own}
        unfinished = Counter(indexes.values())
        with closing(self._as_finished(list(indexes))) as finished:
            for index in map(indexes.__getitem__, finished):
                unfinished[index] -= 1
                if not unfinished[index]:
                    yield index, _output(prompts[index], choices_by_prompt[index])

    def _as_finished(self, choices: Sequence[Choice]) -> Generator[Choice, None, None]:
        """Holds the lock only between two results, so the caller may use the `LLM` meanwhile."""
        finished: deque[Choice] = deque()
        with self._using_engine() as engine:
            has_grammar = any(choice.submission.sampling.grammar for choice in choices)
            if has_grammar and not engine.matchers.has_vocabulary:
                eos_token_ids = self._frontend.intake.eos_token_ids
                engine.matchers.learn(self._frontend.tokenizer.vocabulary(eos_token_ids))
            for choice in choices:
                self._running[choice.submission.request_id] = choice, finished
                engine.add(choice.submission)
        del engine  # So that `close` can free it.
        try:
            for _ in choices:
                yield self._next_in(finished)
        except GeneratorExit:
            # The garbage collector may do this at any time, even in the middle of a step.
            self._abandoned.extend(choice.submission.request_id for choice in choices)
            raise

    def _next_in(self, finished: deque[Choice]) -> Choice:
        with self._using_engine() as engine:
            # The last result also waits for the steps that only store its pages.
            while engine.has_work and not (finished and self._running):
                for event in engine.step():
                    if event.request_id not in self._running:
                        continue  # The rest of a step's tokens, after a stop string.
                    choice, own_finished = self._running[event.request_id]
                    choice.feed(event)
                    if choice.reply.finish_reason:
                        self._end(event.request_id)  # It may have met a stop string.
                        own_finished.append(choice)
        if not finished:
            raise RuntimeError("another call was interrupted, which ended this one's requests")
        return finished.popleft()

    @contextmanager
    def _using_engine(self) -> Iterator[Engine]:
        with self._engine_lock:
            if not self._close.alive:
                raise RuntimeError("this LLM is closed")
            try:
                while self._abandoned:
                    self._end(self._abandoned.popleft())
                yield self._engine
            except BaseException:
                self._running.clear()
                self._engine.reset()
                raise

    def _end(self, request_id: int) -> None:
        self._running.pop(request_id, None)
        self._engine.abort(request_id)


def _as_prompts(given: Any) -> list[_Prompt]:
    is_single = isinstance(given, str | Mapping) or (len(given) and isinstance(given[0], Integral))
    return [_as_prompt(each) for each in ([given] if is_single else given)]


def _as_prompt(given: Any) -> _Prompt:
    if not isinstance(given, Mapping):
        return given
    match dict(given):
        case {"prompt": str(text), **rest} if not rest:
            return text
        case {"prompt_token_ids": token_ids, **rest} if not rest and not isinstance(token_ids, str):
            return token_ids
    names = ", ".join(map(str, given))
    message = f"a prompt's dictionary must hold just prompt or prompt_token_ids, not {names}"
    raise InvalidRequestError(message, "prompt")


def _checked(tools: Sequence[Any] | None) -> Sequence[Mapping[str, Any]]:
    for index, tool in enumerate(tools or ()):
        match tool:
            case {"function": {"name": str()}}:
                continue
        form = '{"type": "function", "function": {"name": ...}}'
        raise InvalidRequestError(f"tools[{index}] must have the form {form}", "tools")
    return tools or ()


def _raise_first_failure(choices: Sequence[Choice], kind: str) -> None:
    for index, choice in enumerate(choices):
        if choice.reply.finish_reason == "error":
            raise RuntimeError(f"{kind} {index} failed: {choice.reply.error}")


def _output(prompt: Prompt, choices: Sequence[Choice]) -> RequestOutput:
    """Builds one prompt's result from its finished choices."""
    first = choices[0]
    sampling = first.submission.sampling
    outputs = [
        CompletionOutput(
            index=index,
            text=text_in(choice.take_delta().parts),
            token_ids=choice.reply.token_ids,
            finish_reason=str(choice.reply.finish_reason),
            logprobs=None if sampling.logprobs is None else choice.reply.logprobs,
            error=choice.reply.error,
        )
        for index, choice in enumerate(choices)
    ]
    prompt_logprobs = None
    if sampling.prompt_logprobs is not None:
        prompt_logprobs = [None, *first.reply.prompt_logprobs]
    return RequestOutput(
        prompt_token_ids=list(first.prompt_token_ids),
        outputs=outputs,
        num_cached_tokens=min(choice.reply.cached_tokens for choice in choices),
        prompt_logprobs=prompt_logprobs,
        prompt=prompt if isinstance(prompt, str) else None,
    )
