"""The step loop: schedule, run, commit. It deals in token ids and knows no text."""

import logging

import torch

from klpm.engine.execution.sampler import Sampler
from klpm.engine.execution.startup import context_length, start_runner, token_budget
from klpm.engine.messages import EngineInfo, EngineStats, Submission, TokenEvent
from klpm.engine.model.config import load_config
from klpm.engine.options import EngineOptions
from klpm.engine.scheduling.scheduler import Scheduler

logger = logging.getLogger("klpm")


class Engine:
    """For use from one thread."""

    def __init__(self, path: str, options: EngineOptions, text_vocab_size: int | None) -> None:
        config = load_config(path)
        self._options = options
        self._text_vocab_size = text_vocab_size or config.vocab_size
        self.runner = start_runner(path, config, options)
        kernels = self.runner.backend.config
        self.info = EngineInfo(
            backend=self.runner.backend.name,
            device=str(kernels.device),
            dtype=str(kernels.dtype).removeprefix("torch."),
            vocab_size=config.vocab_size,
            max_model_len=context_length(config, options),
            kv_cache_tokens=self.runner.num_pages * options.block_size,
            block_size=options.block_size,
        )
        _announce(self.info)
        self.reset()

    def reset(self) -> None:
        """Forgets every request and the cache. This is the way back from an interrupted step."""
        budget = token_budget(self._options, self.runner.backend.config.device)
        self.scheduler = Scheduler(self._options, self.runner.num_pages, budget)
        self.sampler = Sampler(self.runner.backend, self._text_vocab_size, self._options.seed)

    @property
    def has_work(self) -> bool:
        return self.scheduler.has_work

    def add(self, submission: Submission) -> None:
        self.sampler.add(submission)
        self.scheduler.add(submission)

    def abort(self, request_id: int) -> None:
        self.scheduler.abort(request_id)
        self.sampler.drop(request_id)

    @torch.inference_mode()
    def step(self) -> list[TokenEvent]:
        step = self.scheduler.schedule()
        if not step:
            return []
        hidden = self.runner.forward(step.plan())
        tokens = self.runner.sampled[: len(step.sampled)]
        if step.sampled:
            self.sampler.sample(step, self.runner.logits(hidden), tokens)
        events = self.scheduler.commit(step, tokens.tolist())
        for event in events:
            if event.finish_reason:
                self.sampler.drop(event.request_id)
        return events

    def stats(self) -> EngineStats:
        return self.scheduler.stats()

    def close(self) -> None:
        del self.runner, self.sampler


def _announce(info: EngineInfo) -> None:
    logger.info(
        "Backend %s on %s in %s, context %d tokens, KV cache %d tokens",
        *(info.backend, info.device, info.dtype, info.max_model_len, info.kv_cache_tokens),
    )
    if info.kv_cache_tokens < info.max_model_len:
        logger.warning("The KV cache is smaller than the context, so it limits a request's length")
