"""The engine as a Python object, for batches that are known in advance."""

import weakref
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice
from numbers import Integral
from os import PathLike, fspath
from typing import Any, Self, cast

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from klpm.engine.engine import Engine
from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.frontend.description import describe
from klpm.engine.frontend.intake import Intake
from klpm.engine.frontend.scoring import label_scores, scoring_prompts
from klpm.engine.machine import torchrun_place
from klpm.engine.options import EngineOptions
from klpm.engine.outputs import CompletionOutput, RequestOutput
from klpm.engine.protocol import Submission
from klpm.engine.runner.devices import release_cached_memory
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.grammars import json_grammar
from klpm.engine.text.reply import Reply

_Prompt = str | Sequence[int]
_Conversation = Sequence[Mapping[str, Any]]
_Params = SamplingParams | Sequence[SamplingParams] | None


class LLM:
    """`model` is a folder, a .gguf file or a hub id; None is the demo model.

    The options are the engine flags of `klpm serve`, with underscores. The prefix cache lasts from
    one call to the next. Use an instance from one thread at a time.
    """

    def __init__(self, model: str | PathLike[str] | None = None, **options: Any) -> None:
        settings = EngineOptions(**options)
        if (settings.tensor_parallel_size or 1) > 1 and torchrun_place():
            raise StartupError("tensor_parallel_size: LLM starts its own ranks; leave torchrun out")
        described = describe(None if model is None else fspath(model), settings)
        self._tokenizer, self._defaults = described.tokenizer, described.sampling_defaults
        self._engine = Engine(described.path, settings, self._tokenizer.vocab_size)
        self._context = self._engine.info.max_model_len
        self._close = weakref.finalize(self, self._engine.close)
        self._intake = Intake(self._engine.info, described.eos_token_ids)

    def generate(
        self,
        prompts: _Prompt | Sequence[_Prompt],
        sampling_params: _Params = None,
        *,
        progress: bool = True,
    ) -> list[RequestOutput]:
        """Continues one prompt or several, each text or token ids. Results are in their order."""
        is_single = isinstance(prompts, str) or (len(prompts) and isinstance(prompts[0], Integral))
        batch = cast(Sequence[_Prompt], [prompts] if is_single else prompts)
        encoded = [self._tokenizer.encode(p) if isinstance(p, str) else p for p in batch]
        return self._complete(
            encoded, sampling_params or SamplingParams(**self._defaults), progress
        )

    def chat(
        self,
        messages: _Conversation | Sequence[_Conversation],
        sampling_params: _Params = None,
        *,
        progress: bool = True,
        chat_template_kwargs: Mapping[str, Any] | None = None,
    ) -> list[RequestOutput]:
        """Answers one conversation or several. By default a reply runs until the model ends it."""
        is_single = len(messages) and isinstance(messages[0], Mapping)
        batch = cast(Sequence[_Conversation], [messages] if is_single else messages)
        encode = partial(self._tokenizer.encode_chat, template_kwargs=chat_template_kwargs)
        params = sampling_params or SamplingParams(max_tokens=None, **self._defaults)
        return self._complete([encode(list(chat)) for chat in batch], params, progress)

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
    ) -> list[list[float]]:
        """For each item, the probability of each label as the next token after query and item.

        Those are over the whole vocabulary, or with `apply_softmax` over the labels alone.
        """
        prompts = scoring_prompts(self._tokenizer, query, items, item_first, self._context)
        submissions = self._intake.accept_scoring(prompts, label_token_ids, cache_salt)
        replies = self._run([(submission, ()) for submission in submissions], progress)
        if any(reply.finish_reason == "error" for reply in replies):
            raise RuntimeError("the model's logits are not finite")
        return [label_scores(reply.label_logprobs, apply_softmax) for reply in replies]

    def close(self) -> None:
        """Frees the model and the cache, and stops the other ranks."""
        self._close()
        if engine := vars(self).pop("_engine", None):
            device = engine.ranks.device
            del engine
            release_cached_memory(device)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _complete(
        self,
        prompts: Sequence[Sequence[int]],
        params: SamplingParams | Sequence[SamplingParams],
        progress: bool,
    ) -> list[RequestOutput]:
        if isinstance(params, SamplingParams):
            params = [params] * len(prompts)
        if len(params) != len(prompts):
            raise InvalidRequestError(
                f"sampling_params has {len(params)} entries for {len(prompts)} prompts",
                "sampling_params",
            )
        pairs = list(zip(prompts, params, strict=True))
        schemas = {id(own): own.json_schema for own in params if own.json_schema is not None}
        grammars = {key: json_grammar(schema, "json_schema") for key, schema in schemas.items()}
        jobs = [
            (submission, own.stop)
            for prompt, own in pairs
            for submission in self._intake.accept(prompt, own, grammars.get(id(own)))
        ]
        replies = iter(self._run(jobs, progress))
        return [_output(prompt, own, list(islice(replies, own.n))) for prompt, own in pairs]

    def _run(self, jobs: list[tuple[Submission, Sequence[str]]], progress: bool) -> list[Reply]:
        """A job is a submission and its stop strings."""
        if not self._close.alive:
            raise RuntimeError("this LLM is closed")
        engine = self._engine
        if not engine.matchers.has_vocabulary and any(job[0].sampling.grammar for job in jobs):
            engine.matchers.learn(self._tokenizer.vocabulary(self._intake.eos_token_ids))
        replies = {job[0].request_id: Reply(self._tokenizer, *job) for job in jobs}
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        try:
            for submission, _ in jobs:
                engine.add(submission)
            with Progress(*columns, console=Console(stderr=True), disable=not progress) as bar:
                task = bar.add_task("Generating", total=len(jobs))
                while engine.has_work:
                    for event in engine.step():
                        (reply := replies[event.request_id]).feed(event)
                        if reply.finish_reason:
                            engine.abort(event.request_id)  # It may have met a stop string.
                            bar.advance(task)
        except BaseException:
            engine.reset()
            raise
        return list(replies.values())


def _output(prompt: Sequence[int], params: SamplingParams, replies: list[Reply]) -> RequestOutput:
    has_prompt_logprobs = params.prompt_logprobs is not None
    return RequestOutput(
        prompt_token_ids=[int(token) for token in prompt],
        outputs=[
            CompletionOutput(
                index=index,
                text=reply.text,
                token_ids=reply.token_ids,
                finish_reason=str(reply.finish_reason),
                logprobs=None if params.logprobs is None else reply.logprobs,
            )
            for index, reply in enumerate(replies)
        ],
        num_cached_tokens=min(reply.cached_tokens for reply in replies),
        prompt_logprobs=[None, *replies[0].prompt_logprobs] if has_prompt_logprobs else None,
    )
