"""The engine as a Python object, for batches that are known in advance."""

import weakref
from collections.abc import Mapping, Sequence
from numbers import Integral
from os import PathLike, fspath
from typing import Any, Self, cast

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from klpm.engine.engine import Engine
from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.execution.devices import release_cached_memory
from klpm.engine.execution.torchrun import torchrun_place
from klpm.engine.intake import Intake
from klpm.engine.messages import Submission
from klpm.engine.model.config import load_config
from klpm.engine.model.source import resolve_model
from klpm.engine.options import EngineOptions
from klpm.engine.outputs import CompletionOutput, RequestOutput
from klpm.engine.sampling_params import SamplingParams
from klpm.engine.text.reply import Reply
from klpm.engine.text.tokenizer import load_tokenizer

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
        is_real = settings.load_format != "dummy"
        path = resolve_model(None if model is None else fspath(model), weights=is_real).path
        eos_token_ids = load_config(path).eos_token_ids
        self._tokenizer = load_tokenizer(path, settings.chat_template, required=is_real)
        self._engine = Engine(path, settings, self._tokenizer.vocab_size)
        self._close = weakref.finalize(self, self._engine.close)
        self._intake = Intake(self._engine.info, [*eos_token_ids, self._tokenizer.eos_token_id])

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
        return self._complete(encoded, sampling_params or SamplingParams(), progress)

    def chat(
        self,
        messages: _Conversation | Sequence[_Conversation],
        sampling_params: _Params = None,
        *,
        progress: bool = True,
    ) -> list[RequestOutput]:
        """Answers one conversation or several. By default a reply runs until the model ends it."""
        is_single = len(messages) and isinstance(messages[0], Mapping)
        batch = cast(Sequence[_Conversation], [messages] if is_single else messages)
        encoded = [self._tokenizer.encode_chat([dict(m) for m in chat]) for chat in batch]
        return self._complete(encoded, sampling_params or SamplingParams(max_tokens=None), progress)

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
        if not self._close.alive:
            raise RuntimeError("this LLM is closed")
        if isinstance(params, SamplingParams):
            params = [params] * len(prompts)
        if len(params) != len(prompts):
            raise InvalidRequestError(
                f"sampling_params has {len(params)} entries for {len(prompts)} prompts",
                "sampling_params",
            )
        submissions = [self._intake.accept(*pair) for pair in zip(prompts, params, strict=True)]
        replies = {
            submission.request_id: Reply(self._tokenizer, submission, own.stop)
            for submission, own in zip(submissions, params, strict=True)
        }
        try:
            self._run(submissions, replies, progress)
        except BaseException:
            self._engine.reset()
            raise
        return [
            RequestOutput(
                prompt_token_ids=[int(token) for token in prompt],
                outputs=[
                    CompletionOutput(
                        index=0,
                        text=reply.text,
                        token_ids=reply.token_ids,
                        finish_reason=str(reply.finish_reason),
                    )
                ],
                num_cached_tokens=reply.cached_tokens,
            )
            for prompt, reply in zip(prompts, replies.values(), strict=True)
        ]

    def _run(self, submissions: list[Submission], replies: dict[int, Reply], show: bool) -> None:
        for submission in submissions:
            self._engine.add(submission)
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), disable=not show) as bar:
            task = bar.add_task("Generating", total=len(submissions))
            while self._engine.has_work:
                for event in self._engine.step():
                    reply = replies[event.request_id]
                    reply.feed(event)
                    if reply.finish_reason:
                        self._engine.abort(event.request_id)  # It may have met a stop string.
                        bar.advance(task)
