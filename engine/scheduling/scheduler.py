"""Continuous batching under one token budget. Knows no model and no device.

A step that `schedule` returns must run, and in order: its pages are shared from that moment on.
The next step may be scheduled before this one is committed, but only the next.

A request that has started holds pages for all its known tokens, also while it is paused. So any of
them can always go on, and the pool cannot deadlock.
"""

import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from klpm.engine.cache.lease_order import LeaseOrder
from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import EngineStats, Submission, TokenEvent
from klpm.engine.scheduling.auto import AutoK
from klpm.engine.scheduling.decode_batch import DecodeBatch
from klpm.engine.scheduling.drafting import Drafter, Drafting
from klpm.engine.scheduling.pacing import Pacer
from klpm.engine.scheduling.policies import Hrrn, KLpm, Policy, RandomTies
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step import Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.engine.tiers.ledger import Ledger
from klpm.engine.tiers.prefetching import Loader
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
    def __init__(
        self,
        options: SchedulerOptions,
        num_pages: int,
        token_budget: int,
        pacer: Pacer | None = None,
        tiers: Ledger | None = None,
        drafter: Drafter | None = None,
    ) -> None:
        self._pacer = pacer or Pacer()
        self._options = options
        self._token_budget = token_budget
        self.cache = PrefixCache(
            num_pages, options.block_size, spare_wanted=options.eviction == "queue"
        )
        self.waiting = WaitingQueue(self.cache.tree, options.block_size)
        self.policy = self._make_policy()
        self._tiers = tiers
        self._loader = Loader(tiers, self.cache, self.waiting, self.policy) if tiers else None
        self._requests: dict[int, Request] = {}
        self._lease_order = LeaseOrder()
        self._decoding: list[Request] = []
        self._batch = DecodeBatch(options.block_size)
        """Those of `_decoding` that have tokens left to sample."""
        self._drafting = Drafting(drafter, self.cache, self._batch) if drafter else None
        self._prefilling: list[Request] = []
        """Several tokens behind. There is at most one, unless the policy pauses them."""
        self._blocked: Request | None = None
        """The choice of a policy that does not pause, while it does not fit."""
        self._preempted: deque[Request] = deque()
        self._counts = _Counts()

    @property
    def has_work(self) -> bool:
        return bool(self._requests or (self._tiers and self._tiers.has_orders))

    @property
    def decoding(self) -> Sequence[Request]:
        """The requests that will get a token in the next step."""
        return self._batch.requests

    def add(self, submission: Submission) -> None:
        request = Request(submission, self.cache.block_size, self._options.enable_prefix_caching)
        self._requests[request.id] = request
        self.waiting.add(request)
        if self._loader:
            self._loader.look_up(request)

    def abort(self, request_id: int) -> None:
        if request_id in self._requests:
            self._retire(self._requests[request_id])

    def abort_all(self) -> None:
        for request in list(self._requests.values()):
            self._retire(request)

    def reset_prefix_cache(self) -> None:
        """Forgets every cached page that no running request holds, in the tiers too."""
        self.cache.evict(self.cache.evictable)
        if self._loader:
            self._loader.clear()
        if self._drafting:
            self._drafting.drafter.clear()

    def schedule(self) -> Step:
        step = Step(self._token_budget, self._lease_order)
        preemptions = self._counts.preemptions
        if self._loader:
            self._loader.begin_step()
        self._decode(step)
        # After a preemption, pages are too scarce to start anything.
        self._prefill(step, may_start=self._counts.preemptions == preemptions)
        if self._drafting:
            self._drafting.add_to(step)
        if self._loader:
            self._loader.end_step(step, is_idle=not self._requests)
        return step

    def commit(self, step: Step, token_ids: Sequence[int]) -> list[TokenEvent]:
        """Takes the tokens that `step` sampled. A negative one ends its request with an error."""
        requests, events = self._requests, []
        rows: Iterable[tuple[Request, int, int]]
        if self._drafting and step.drafts:
            rows = self._drafting.accept(step, token_ids)
        else:
            rows = zip(step.sampled, step.sampled_positions, token_ids, strict=True)
        for request, position, token in rows:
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
        paused = sum(request in self.waiting for request in self._prefilling)
        unstarted = next((request for request in self.waiting if not request.lease), None)
        return EngineStats(
            waiting=len(self.waiting) - paused + len(self._preempted),
            running=len(self._decoding) + len(self._prefilling),
            used_pages=self.cache.pool.size - self.cache.available,
            total_pages=self.cache.pool.size,
            computed_tokens=self.waiting.clock,
            oldest_arrival=unstarted.arrived_at if unstarted else None,
            preemptions=self._counts.preemptions,
            admitted_oldest=self._counts.admitted_oldest,
            admitted_greedy=self._counts.admitted_greedy,
            queried_tokens=self._counts.queried_tokens,
            hit_tokens=self._counts.hit_tokens,
            tiers=self._tiers.stats() if self._tiers else {},
            drafts=self._drafting.stats() if self._drafting else None,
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

    def _decode(self, step: Step) -> None:
        """Gives a token to each request that is one token behind.

        The budget holds them all, since each had a token in the step before.
        """
        batch = self._batch
        if not batch.requests:
            return
        rows = batch.rows_at_their_limit()
        if rows:
            self._end_or_grow(rows)
        step.add_one_token_each(batch)
        self.waiting.clock += len(batch.requests)

    def _end_or_grow(self, rows: list[int]) -> None:
        batch = self._batch
        at_limit = [batch.requests[row] for row in rows]
        # At its greatest length, a request only waits for its last token to be committed.
        ending = [request for request in at_limit if len(request.tokens) == request.max_length]
        if ending:
            for request in ending:
                batch.discard(request)
            rows = batch.rows_at_their_limit()
        while len(rows) > self.cache.available:
            self._preempt_one()
            rows = batch.rows_at_their_limit()
        for row, page in zip(rows, self.cache.take(len(rows)), strict=True):
            batch.add_page(row, page)

    def _prefill(self, step: Step, may_start: bool) -> None:
        """Starts only what gets tokens in this step, so each choice is as late as it can be."""
        while self._pacer.has_room(step):
            request = self._choose(may_start)
            if request is None or self._would_hold_up(step, request):
                return
            if not request.lease:
                self._start(request, step)
            elif request in self.waiting:
                self._catch_up(request, step)
            if self._loader and self._waits_for_disk(self._loader, request, step):
                return
            self._compute(request, step)
            if request in self._prefilling:
                return  # The step had no room for the rest.

    def _choose(self, may_start: bool) -> Request | None:
        for request in self._prefilling:
            if request not in self.waiting:
                return request  # It is not the policy's to pause.
        has_slot = len(self._decoding) + len(self._prefilling) < self._options.max_num_seqs
        if may_start and has_slot and (self._preempted or self.waiting):
            if self._preempted:
                request = self._preempted[0]
            else:
                request = self._blocked or self.policy.choose()
            if request.lease or self.cache.fits(request.reusable(), self._pages_for(request)):
                return request
            if not self.policy.pauses and request in self.waiting:
                self._blocked = request
        # Nothing can start. The paused request that is nearest its end makes room soonest.
        return min(self._prefilling, key=_priority_then_tokens_left, default=None)

    def _would_hold_up(self, step: Step, request: Request) -> bool:
        """Whether it would fill up a step that otherwise gives someone a first token at once."""
        if not (self.policy.pauses and step.ends_a_prompt and request in self.waiting):
            return False
        uncached = self.waiting.cost(request)
        start = request.prompt_length - uncached
        return uncached > self._pacer.chunk(step, start, is_alone=False)

    def _pages_for(self, request: Request) -> int:
        return ceil_div(len(request.tokens), self.cache.block_size)

    def _start(self, request: Request, step: Step) -> None:
        self._lease(request, step)
        if self._preempted:
            self._preempted.popleft()
        elif not request.was_admitted:
            self._record_admission(request)
            self.policy.advance()
            if not self.policy.pauses:
                self._dequeue(request)

    def _catch_up(self, request: Request, step: Step) -> None:
        """Takes over the pages that a sibling computed while the request was paused."""
        before = request.computed
        if self.waiting.uncached_tokens(request) < request.prompt_length - before:
            self._release(request)
            self._lease(request, step)
            self._count_gain(request, before)

    def _waits_for_disk(self, loader: Loader, request: Request, step: Step) -> bool:
        """Restores what it can. A wait ends once the disk proves slower than computing."""
        before = request.computed
        waits = loader.restore(request, step)
        self._count_gain(request, before)
        return waits

    def _count_gain(self, request: Request, before: int) -> None:
        """What a request finds again after its preemption is no hit."""
        gained = request.computed - max(before, request.most_computed)
        self._count_hits(request, max(0, gained))

    def _lease(self, request: Request, step: Step) -> None:
        """Gives it what is cached, and pages for all the rest of its known tokens.

        Only pages that this step or an earlier one writes are in the tree. So a newcomer can share
        them at once, and neither an abort nor a pause can leave them unwritten.
        """
        lease = request.lease = self.cache.lease(request.reusable())
        shared_pages = len(lease.pages)
        request.pages = lease.pages
        request.computed = shared_pages * self.cache.block_size
        part = self.cache.tree.match_within_page(
            lease.node, request.reusable_in_next_page(), step.unwritten_pages
        )
        # This may evict the page to copy. It is read before anything overwrites it.
        self.cache.grow(lease, self._pages_for(request) - shared_pages)
        request.lease_number = self._lease_order.add(lease.pages)
        if part.tokens:
            step.copy_page(part.page, lease.pages[shared_pages])
            request.computed += part.tokens
        self._prefilling.append(request)

    def _compute(self, request: Request, step: Step) -> None:
        assert request.lease is not None
        start, known = request.computed, len(request.tokens)
        chunk = self._pacer.chunk(step, start, is_alone=len(self._requests) == 1)
        tokens = step.add(request, chunk)
        step.prefill_seconds += self._pacer.seconds(start, tokens)
        self.waiting.clock += tokens
        if request in self.waiting:
            self.policy.charge(request, tokens)
        key = request.key(request.computed)
        self.cache.publish(request.lease, key)
        if self._tiers:
            self._tiers.note(key, first_page=start // self.cache.block_size)
        if request.computed == known:
            self._prefilling.remove(request)
            self._decoding.append(request)
            if len(request.tokens) < request.max_length:
                self._batch.add(request)
            if request in self.waiting:
                self._dequeue(request)

    def _record_admission(self, request: Request) -> None:
        request.was_admitted = True
        request.admitted_at = time.monotonic()
        if request is self.waiting.oldest():
            self._counts.admitted_oldest += 1
        else:
            self._counts.admitted_greedy += 1
        self._counts.queried_tokens += request.prompt_length
        self._count_hits(request, request.computed)

    def _count_hits(self, request: Request, tokens: int) -> None:
        request.cached_tokens += tokens
        self._counts.hit_tokens += tokens

    def _dequeue(self, request: Request) -> None:
        self.waiting.remove(request)
        if request is self._blocked:
            self._blocked = None
        if not self.waiting:
            self.policy.restart()

    def _preempt_one(self) -> None:
        """Among the least urgent, takes a prompt in the making, or else the newest reply."""
        request = max(reversed(self._decoding + self._prefilling), key=lambda r: r.priority)
        self._release(request)
        if request not in self.waiting:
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
        if self._drafting:
            self._drafting.drafter.retire(request)
        if request.lease is None and request not in self.waiting:
            self._preempted.remove(request)
        if request.lease is not None:
            self._release(request)
        if request in self.waiting:
            self._dequeue(request)

    def _release(self, request: Request) -> None:
        assert request.lease is not None
        key = request.computed_key()
        self.cache.release(request.lease, key)
        if self._tiers:
            self._tiers.note(key)
        self._lease_order.remove(request.lease_number)
        request.lease = None
        request.most_computed = max(request.most_computed, request.computed)
        if request in self._prefilling:
            self._prefilling.remove(request)
        else:
            self._decoding.remove(request)
            self._batch.discard(request)


def _priority_then_tokens_left(request: Request) -> tuple[int, int]:
    return request.priority, len(request.tokens) - request.computed
