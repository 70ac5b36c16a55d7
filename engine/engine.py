"""The step loop: schedule, run, commit. It deals in token ids and knows no text."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from klpm.engine.cache.lease_order import LeaseOrder
from klpm.engine.errors import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.loading.gguf.preload import Preload
from klpm.engine.model.sharding import Shard
from klpm.engine.options import EngineOptions
from klpm.engine.parallel.launcher import lead_ranks
from klpm.engine.protocol import EngineStats, Submission, TokenEvent
from klpm.engine.runner.devices import using
from klpm.engine.runner.runner import Embeddings
from klpm.engine.sampling.grammars import Matchers
from klpm.engine.sampling.penalties import Penalties
from klpm.engine.sampling.sampler import Logits, Picks, Sampler
from klpm.engine.scheduling.extensions import States, Tiers
from klpm.engine.scheduling.pacing import Pacer
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.engine.scheduling.states import RecurrentStates
from klpm.engine.scheduling.step import Step
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.engine.scheduling.windows import Windows
from klpm.engine.speculation.payoff import Payoff
from klpm.engine.speculation.speculator import Speculator
from klpm.engine.startup.build import start_runner
from klpm.engine.startup.summary import announce, summarize
from klpm.engine.startup.warm_up import warm_up_edits, warm_up_sampling
from klpm.engine.tiers.mover import start_reporter
from klpm.engine.tiers.prefetching import Prefetcher
from klpm.engine.tiers.stored_checkpoints import HybridPrefetcher
from klpm.kernels.interface import Backend

_WAIT_SECONDS = 0.005
"""How long a step with nothing else to do waits for a grammar to compile, or for the disk."""
_FLUSH_SECONDS = 10
_CPU_ROW_COST, _GPU_ROW_COST = 0.25, 0.01
"""What one more row adds to a step, over its fixed cost, until that has been measured."""


class _Launched(NamedTuple):
    """A step whose forward pass the device has been given."""

    step: Step
    plan: StepPlan
    embeddings: Embeddings | None
    launched_at: float


class Engine:
    """Rank 0, which alone schedules and samples. For use from one thread."""

    @torch.inference_mode()
    def __init__(
        self,
        path: str,
        options: EngineOptions,
        text_vocab_size: int | None,
        on_rank_lost: Callable[[str], object] = lambda cause: None,
        preload: Preload | None = None,
        backend: Backend | None = None,
        tenant_weights: Sequence[float] = (),
    ) -> None:
        """`backend` replaces the one that the options select, on this rank only."""
        config = preload.config if preload else load_config(path)
        Shard.of(config, size=options.tensor_parallel_size or 1)  # Refuses before workers start.
        self._options, self._tenant_weights = options, tenant_weights
        self._text_vocab_size = min(text_vocab_size or config.vocab_size, config.vocab_size)
        self.ranks = lead_ranks(path, options, on_rank_lost)
        try:
            self.runner = start_runner(path, config, options, self.ranks, preload, backend)
        except StartupError:
            self.ranks.close()
            raise
        backend, is_cuda = self.runner.backend, self.ranks.device.type == "cuda"
        # With overlap, the host plans a step while the device runs the one before. On a CPU both
        # use the same cores, so it would save no time and only make the scheduler choose earlier.
        self.overlaps = is_cuda or backend.is_for_gpus
        self.info = summarize(path, options, self.runner)
        self._penalties = Penalties(backend, self.runner.max_seqs, self._text_vocab_size)
        if is_cuda:
            warm_up_sampling(self.runner, self._text_vocab_size)
            warm_up_edits(backend, self._penalties.counts, self._text_vocab_size)
        announce(self.info, self.ranks.place.size)
        self.matchers = Matchers()
        self.pacer = Pacer(expert_usage=config.least_usage)
        self.payoff = Payoff(_GPU_ROW_COST if is_cuda else _CPU_ROW_COST, config.weights_read)
        self._last_step_ended = 0.0
        self.reset()

    def reset(self) -> None:
        """Forgets every request and the pool. Call it to recover from an interrupted step."""
        budget = self.runner.model.max_tokens
        self._reporter = start_reporter(self.runner.mover)
        states, tiers = self._extensions()
        self._penalties.drop_all()
        self.sampler = Sampler(
            self.runner.backend, self._penalties, self._text_vocab_size, self._options.seed
        )
        drafter = None
        if self._options.speculation == "auto":
            max_rows = min(self.runner.max_rows, budget)
            grammar_of = self.sampler.grammar_of
            drafter = Speculator(self.payoff, max_rows, self._text_vocab_size, grammar_of)
        pages, weights = self.runner.num_pages, self._tenant_weights
        self.scheduler = Scheduler(
            self._options, pages, budget, self.pacer, tiers, drafter, states, weights
        )
        self._in_flight: tuple[_Launched, Picks] | None = None
        """A step that has sampled too, and is not yet committed."""
        self.matchers.cancel_all()

    @torch.inference_mode()
    def touch_states(self) -> None:
        """Overwrites every state on every rank. Call it only before the first request.

        A CPU gets its memory at the first write, which takes long on some virtual machines.
        Checkpoints soon fill all states, so a server should pay for that before it is ready.
        """
        step = Step(budget=0, lease_order=LeaseOrder())
        for state in range(1, self.runner.num_states):
            step.orders().copy(0, state)
        self._move_pages_or_wait(step)

    @property
    def has_work(self) -> bool:
        return self.scheduler.has_work or bool(self.matchers)

    @property
    def is_storing(self) -> bool:
        """Whether the disk is at work. Nothing waits for it, but a later step takes its outcome."""
        return self._reporter is not None and self._reporter.is_busy

    def add(self, submission: Submission) -> None:
        if submission.sampling.grammar:
            self.matchers.start(submission)
        else:
            self.sampler.add(submission)
            self.scheduler.add(submission)

    def abort(self, request_id: int) -> None:
        self.matchers.cancel(request_id)
        self.scheduler.abort(request_id)
        self.sampler.drop(request_id)

    def reset_prefix_cache(self) -> None:
        self.scheduler.reset_prefix_cache()

    @torch.inference_mode()
    def step(self) -> list[TokenEvent]:
        """With overlap, this launches one step and commits the one before it.

        The commit comes before the sampling, whose penalties and grammars need its tokens. The
        device runs the forward pass meanwhile.
        """
        events = self._add_compiled() if self.matchers else []
        if self._reporter:
            self._reporter.update(self.pacer.token_seconds())
        step = self.scheduler.schedule()
        if not step.has_tokens:
            self._move_pages_or_wait(step)
            return events + self._commit_in_flight()
        launched, logits = self._launch(step)
        events += self._commit_in_flight()
        with using(self.ranks.device):
            picks = self.sampler.run(step, logits, self.runner.sampled[: len(step.sampled)])
        self._in_flight = launched, picks
        if not self.overlaps or step.drafts or self._should_draft_next(step):
            events += self._commit_in_flight()
        return events

    def stats(self) -> EngineStats:
        return self.scheduler.stats()

    def close(self, flush_seconds: float = _FLUSH_SECONDS) -> None:
        """Gives the disk up to `flush_seconds` to write the pages that it still lacks."""
        try:
            if self._reporter and self.ranks.are_in_step:
                for request_id in list(self.scheduler.roster.requests):
                    self.scheduler.abort(request_id)
                self.step()
                self._reporter.wait_for_all(flush_seconds)
        finally:
            self._reporter = None
            self.runner.close()
            self.ranks.close()

    def _extensions(self) -> tuple[States | None, Tiers | None]:
        runner, ledger = self.runner, self._reporter.ledger if self._reporter else None
        if runner.states:
            states, size = RecurrentStates(runner.num_states), runner.states.pages_per_state
            return states, HybridPrefetcher(ledger, states, size) if ledger else None
        windows = None
        if runner.num_window_pages:
            windows = Windows(runner.model.window, runner.num_window_pages, runner.model.max_tokens)
        return windows, Prefetcher(ledger) if ledger else None

    def _should_draft_next(self, step: Step) -> bool:
        """A draft follows this step's tokens, so they must be committed before it is made."""
        decoding = self.scheduler.roster.batch.requests
        return step.has_only_decodes and self.scheduler.drafter.would_pay(decoding)

    def _add_compiled(self) -> list[TokenEvent]:
        """Queues the requests whose grammars are ready. Returns events for those that failed."""
        timeout = 0 if self.scheduler.has_work else _WAIT_SECONDS
        failures = []
        for submission, matcher in self.matchers.finished(timeout):
            error = matcher.exception()
            if error:
                event = TokenEvent(submission.request_id, token_id=None, cached_tokens=0)
                event.finish_reason, event.error, event.is_bad_request = "error", str(error), True
                failures.append(event)
            else:
                self.sampler.add(submission, matcher.result())
                self.scheduler.add(submission)
        return failures

    def _launch(self, step: Step) -> tuple[_Launched, Logits]:
        plan, launched_at = step.plan(), time.perf_counter()
        with using(self.ranks.device), self.ranks.running(plan):
            hidden = self.runner.hidden_states(plan)
            embeddings = Embeddings(hidden, step.embedded_rows) if step.embedded_rows else None
            collected = self.sampler.collect(step, self.runner.logits(hidden))
        return _Launched(step, plan, embeddings, launched_at), collected

    def _move_pages_or_wait(self, step: Step) -> None:
        """Runs a step that has no tokens. If it is empty too, waits briefly for the disk."""
        if step:
            plan = step.plan()
            with using(self.ranks.device), self.ranks.running(plan):
                self.runner.move_pages(plan)
        elif self._reporter and self.scheduler.has_work and not self._in_flight:
            self._reporter.wait(_WAIT_SECONDS)

    def _commit_in_flight(self) -> list[TokenEvent]:
        if self._in_flight is None:
            return []
        (step, plan, embeddings, launched_at), picks = self._in_flight
        self._in_flight = None
        waiting_from = time.perf_counter()
        token_ids = picks.tokens.result().tolist()
        self.ranks.raise_if_lost()
        # With overlap, the device begins a step only when the one before it has ended.
        began = max(launched_at, self._last_step_ended)
        ended = self._last_step_ended = time.perf_counter()
        self._observe(step, plan, ended - began, waited=ended - waiting_from)
        events = self.scheduler.commit(step, token_ids)
        self.sampler.annotate(picks, events)
        if embeddings:
            embeddings.annotate(events)
        return events

    def _observe(self, step: Step, plan: StepPlan, seconds: float, waited: float) -> None:
        """`waited` is the part of the step's time for which the host had nothing to do."""
        if not step.drafts:
            self.pacer.observe(plan, seconds)
        if step.has_only_decodes:
            requests, rows = len(plan.counts), len(plan.token_ids)
            share = max(0, 1 - waited / seconds) if self.overlaps else 0
            self.payoff.observe(requests=requests, rows=rows, seconds=seconds, host_share=share)
