"""The engine as a Python object, for batches that are known in advance."""

import math
import weakref
from collections.abc import Mapping, Sequence
from itertools import chain
from numbers import Integral
from os import PathLike, fspath
from threading import RLock
from typing import Any, Self, cast

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from klpm.engine.engine import Engine
from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.frontend.choice import Choice
from klpm.engine.frontend.description import describe
from klpm.engine.frontend.frontend import Frontend
from klpm.engine.frontend.intake import one_for_each
from klpm.engine.frontend.requests import (
    Chat,
    GenerationRequest,
    Priorities,
    Prompt,
    ScoringRequest,
)
from klpm.engine.frontend.scoring import label_scores
from klpm.engine.machine import torchrun_place
from klpm.engine.options import EngineOptions
from klpm.engine.outputs import CompletionOutput, RequestOutput
from klpm.engine.runner.devices import release_cached_memory
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.replies.parts import text_in

_Prompt = str | Sequence[int]
_Conversation = Sequence[Mapping[str, Any]]
_Params = SamplingParams | Sequence[SamplingParams] | None


class LLM:
    """`model` is a folder, a .gguf file or a hub id; None is the demo model.

    The options are the engine flags of `klpm serve`, with underscores. The prefix cache lasts from
    one call to the next. Calls from several threads take turns.

    `priority` is one integer, or a list with one for each prompt or item. Lower runs first.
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
        prompts: _Prompt | Sequence[_Prompt],
        sampling_params: _Params = None,
        *,
        progress: bool = True,
        priority: Priorities = None,
    ) -> list[RequestOutput]:
        """Continues one prompt or several, each text or token ids. Results are in their order."""
        is_single = isinstance(prompts, str) or (len(prompts) and isinstance(prompts[0], Integral))
        batch = cast(Sequence[_Prompt], [prompts] if is_single else prompts)
        params = sampling_params or SamplingParams(**self._defaults)
        return self._complete(batch, params, priority, progress)

    def chat(
        self,
        messages: _Conversation | Sequence[_Conversation],
        sampling_params: _Params = None,
        *,
        progress: bool = True,
        chat_template_kwargs: Mapping[str, Any] | None = None,
        priority: Priorities = None,
    ) -> list[RequestOutput]:
        """Answers one conversation or several. By default a reply runs until the model ends it."""
        is_single = len(messages) and isinstance(messages[0], Mapping)
        batch = cast(Sequence[_Conversation], [messages] if is_single else messages)
        chats = [
            Chat(messages=list(conversation), template_kwargs=chat_template_kwargs)
            for conversation in batch
        ]
        params = sampling_params or SamplingParams(max_tokens=None, **self._defaults)
        return self._complete(chats, params, priority, progress)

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
        self._run(choices, progress)
        replies = [choice.reply for choice in choices]
        for index, reply in enumerate(replies):
            if reply.finish_reason == "error":
                raise RuntimeError(f"item {index} failed: {reply.error}")
        return [label_scores(reply.label_logprobs, apply_softmax) for reply in replies]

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
        choices_by_prompt = self._frontend.prepare(requests)
        self._run(list(chain.from_iterable(choices_by_prompt)), progress)
        return [_output(choices) for choices in choices_by_prompt]

    def _run(self, choices: Sequence[Choice], progress: bool) -> None:
        # One call at a time, since a call takes every event and resets the engine if it fails.
        with self._engine_lock:
            if not self._close.alive:
                raise RuntimeError("this LLM is closed")
            self._step_until_done(choices, progress)

    def _step_until_done(self, choices: Sequence[Choice], progress: bool) -> None:
        engine = self._engine
        has_grammar = any(choice.submission.sampling.grammar for choice in choices)
        if has_grammar and not engine.matchers.has_vocabulary:
            eos_token_ids = self._frontend.intake.eos_token_ids
            engine.matchers.learn(self._frontend.tokenizer.vocabulary(eos_token_ids))
        choices_by_id = {choice.submission.request_id: choice for choice in choices}
        try:
            for choice in choices:
                engine.add(choice.submission)
            with _progress_bar(visible=progress) as bar:
                task = bar.add_task("Generating", total=len(choices))
                while engine.has_work:
                    for event in engine.step():
                        choice = choices_by_id[event.request_id]
                        if choice.reply.finish_reason:
                            continue  # The rest of a step's tokens, after a stop string.
                        choice.feed(event)
                        if choice.reply.finish_reason:
                            engine.abort(event.request_id)  # It may have met a stop string.
                            bar.advance(task)
        except BaseException:
            engine.reset()
            raise


def _progress_bar(*, visible: bool) -> Progress:
    return Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        disable=not visible,
    )


def _output(choices: Sequence[Choice]) -> RequestOutput:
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
    )
