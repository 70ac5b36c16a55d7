"""Continuous batching under one token budget. Knows no model and no device.

A step that `schedule` returns must run, and in order: its pages are shared from that moment on.
The next step may be scheduled before this one is committed, but only the next.
"""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import EngineStats, Submission, TokenEvent
from klpm.engine.scheduling.auto import AutoK
from klpm.engine.scheduling.policies import Hrrn, KLpm, Policy, RandomTies
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step_plan import Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.kernels.arithmetic import ceil_div


@dataclass(slots=True)
class _Counts:
    """Running totals for `EngineStats`."""

    preemptions: int = 0
    admitted_oldest: int = 0
    admitted_greedy: int = 0
    queried_tokens: int = 0
    hit_tokens: int = 0


class Scheduler:
    def __init__(self, options: SchedulerOptions, num_pages: int, token_budget: int) -> None:
        self._options = options
        self._token_budget = token_budget
        self.cache = PrefixCache(
            num_pages, options.block_size, spare_wanted=options.eviction == "queue"
        )
        self.waiting = WaitingQueue(self.cache.tree, options.block_size)
        self.policy = self._make_policy()
        self._requests: dict[int, Request] = {}
        self._running: list[Request] = []
        self._preempted: deque[Request] = deque()
        self._counts = _Counts()

    @property
    def has_work(self) -> bool:
        return bool(self._requests)

    def add(self, submission: Submission) -> None:
        request = Request(submission, self.cache.block_size, self._options.enable_prefix_caching)
        self._requests[request.id] = request
        self.waiting.add(request)

    def abort(self, request_id: int) -> None:
        if request_id in self._requests:
            self._retire(self._requests[request_id])

    def schedule(self) -> Step:
        step = Step(self._token_budget)
        preemptions = self._counts.preemptions
        self._continue_running(step)
        if self._counts.preemptions == preemptions:  # After a preemption, pages are too scarce.
            self._admit(step)
        return step

    def commit(self, step: Step, token_ids: Sequence[int]) -> list[TokenEvent]:
        """Takes the tokens that `step` sampled. A negative one ends its request with an error."""
        requests, events = self._requests, []
        for request, position, token in zip(
            step.sampled, step.sampled_positions, token_ids, strict=True
        ):
            if request.id not in requests:
                continue  # It ended or was aborted while the step ran.
            request.tokens[position] = token
            # This runs for every token, so the event's fields are passed by position.
            event = TokenEvent(request.id, token, request.cached_tokens)
            events.append(event)
            if position == request.prompt_length:
                event.admitted_at = request.admitted_at
            if token < 0 or token in request.stop_token_ids or position + 1 == request.max_length:
                self._finish(request, token, event)
        return events

    def stats(self) -> EngineStats:
        return EngineStats(
            waiting=len(self.waiting) + len(self._preempted),
            running=len(self._running),
            used_pages=self.cache.pool.size - self.cache.available,
            total_pages=self.cache.pool.size,
            computed_tokens=self.waiting.clock,
            oldest_arrival=self.waiting.oldest().arrived_at if self.waiting else None,
            preemptions=self._counts.preemptions,
            admitted_oldest=self._counts.admitted_oldest,
            admitted_greedy=self._counts.admitted_greedy,
            queried_tokens=self._counts.queried_tokens,
            hit_tokens=self._counts.hit_tokens,
        )

    def _make_policy(self) -> Policy:
        k = self._options.cycle_length
        if k:
            if self._options.ties == "random":
                return RandomTies(self.waiting, k, self._options.seed)
            return KLpm(self.waiting, k)
        if self._options.scheduling_policy == "hrrn":
            return Hrrn(self.waiting)
        return AutoK(self.waiting, self.cache)

    def _continue_running(self, step: Step) -> None:
        """Gives tokens to the running requests, in order of admission.

        All but the last are one token behind. The last may be in the middle of its prompt. This
        is hot in a decode step, so it filters whole lists and makes no call per request.
        """
        block_size, preemptions = self.cache.block_size, self._counts.preemptions
        # At its greatest length, a request only waits for its last token to be committed.
        active = [r for r in self._running if len(r.tokens) < r.max_length][: step.budget]
        need_a_page = [r for r in active if r.computed == len(r.pages) * block_size]
        for request in need_a_page:
            # The newest requests make room. This one loses its lease if it is among them.
            while request.lease and not self.cache.available:
                self._preempt(self._running[-1])
            if request.lease:
                self.cache.grow(request.lease, 1)
        if self._counts.preemptions > preemptions:
            active = [request for request in active if request.lease]
        if active:
            step.add_one_token_each(active[:-1])
            self.waiting.clock += len(active) - 1
            self._compute(active[-1], step)

    def _compute(self, request: Request, step: Step) -> None:
        assert request.lease is not None
        is_prefill = request.computed < max(request.prompt_length, len(request.tokens) - 1)
        self.waiting.clock += step.add(request)
        if is_prefill:
            self.cache.publish(request.lease, request.key(request.computed))

    def _admit(self, step: Step) -> None:
        """Admits only what gets tokens in this step, so each choice is as late as it can be.

        While there is budget left, every admitted prompt is wholly in this step or an earlier one.
        So a newcomer can share those pages at once, and an abort cannot leave them unwritten.
        """
        while step.budget and len(self._running) < self._options.max_num_seqs:
            if self._preempted:
                if not self._start(self._preempted[0], step):
                    return
                self._preempted.popleft()
            elif self.waiting:
                if not self._start(self.policy.choose(), step):
                    return  # Nobody overtakes a request that does not fit yet.
            else:
                return

    def _start(self, request: Request, step: Step) -> bool:
        """Starts or resumes the request, and returns False if it does not fit.

        It gets pages for all its known tokens at once. Otherwise a long prompt could be preempted
        over and over.
        """
        key = request.reusable()
        num_pages = ceil_div(len(request.tokens), self.cache.block_size)
        if not self.cache.fits(key, num_pages):
            return False
        lease = request.lease = self.cache.lease(key)
        request.pages = lease.pages
        request.computed = len(lease.pages) * self.cache.block_size
        if request in self.waiting:
            self._record_admission(request)
            self.policy.advance()
            self._dequeue(request)
        self.cache.grow(lease, num_pages - len(lease.pages))
        self._running.append(request)
        self._compute(request, step)
        return True

    def _record_admission(self, request: Request) -> None:
        request.cached_tokens = request.computed
        request.admitted_at = time.monotonic()
        if request is self.waiting.oldest():
            self._counts.admitted_oldest += 1
        else:
            self._counts.admitted_greedy += 1
        self._counts.queried_tokens += request.prompt_length
        self._counts.hit_tokens += request.cached_tokens

    def _dequeue(self, request: Request) -> None:
        self.waiting.remove(request)
        if not self.waiting:
            self.policy.restart()

    def _preempt(self, request: Request) -> None:
        self._release(request)
        self._preempted.appendleft(request)
        self._counts.preemptions += 1

    def _finish(self, request: Request, token: int, event: TokenEvent) -> None:
        if token < 0:
            event.token_id = None
            event.finish_reason = "error"
            event.error = "the model's logits are not finite"
            request.computed = 0  # Its KV is suspect, so cache no more of it.
        elif not request.wants_reply:
            event.token_id = None
            event.finish_reason = "length"
        elif token in request.stop_token_ids:
            event.finish_reason = "stop"
        else:
            event.finish_reason = "length"
        self._retire(request)

    def _retire(self, request: Request) -> None:
        del self._requests[request.id]
        if request.lease is not None:
            self._release(request)
        elif request in self.waiting:
            self._dequeue(request)
        else:
            self._preempted.remove(request)

    def _release(self, request: Request) -> None:
        assert request.lease is not None
        self.cache.release(request.lease, request.key(request.computed))
        request.lease = None
        self._running.remove(request)
