"""Continuous batching under one token budget. Knows no model and no device.

A step that `schedule` returns must run, and in order: its pages are shared from that moment on.
The next step may be scheduled before this one is committed, but only the next.
"""

from collections.abc import Sequence

from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import EngineStats, Submission, TokenEvent
from klpm.engine.scheduling.admission import Admission
from klpm.engine.scheduling.decoding import Decoding
from klpm.engine.scheduling.extensions import Drafter, States, Tiers
from klpm.engine.scheduling.pacing import Pacer
from klpm.engine.scheduling.request import Request, State
from klpm.engine.scheduling.roster import Roster
from klpm.engine.scheduling.step import Step


class Scheduler:
    def __init__(
        self,
        options: SchedulerOptions,
        num_pages: int,
        token_budget: int,
        pacer: Pacer | None = None,
        tiers: Tiers | None = None,
        drafter: Drafter | None = None,
        states: States | None = None,
        tenant_weights: Sequence[float] = (),
    ) -> None:
        self._options, self._token_budget = options, token_budget
        self._tiers, self.drafter = tiers or Tiers(), drafter or Drafter()
        self._states = states or States()
        self.roster = roster = Roster(options, num_pages, self._states, self._tiers, tenant_weights)
        self.cache, self.waiting, self.policy = roster.cache, roster.waiting, roster.policy
        self._admission = Admission(self.roster, pacer or Pacer(), options.max_num_seqs)
        self._decoding = Decoding(self.roster, self.drafter)

    @property
    def has_work(self) -> bool:
        return bool(self.roster.requests) or self._tiers.has_orders()

    def add(self, submission: Submission) -> None:
        options = self._options
        self.roster.add(Request(submission, options.block_size, options.enable_prefix_caching))

    def abort(self, request_id: int) -> None:
        if request_id in self.roster.requests:
            self._end(self.roster.requests[request_id])

    def reset_prefix_cache(self) -> None:
        """Forgets every cached page that no running request holds, in the tiers too."""
        self.cache.evict(self.cache.evictable)
        self._tiers.clear()
        self.drafter.clear()

    def schedule(self) -> Step:
        step = Step(self._token_budget, self.roster.lease_order)
        preemptions = self._decoding.preemptions
        self._tiers.begin_step()
        self._decoding.add_tokens(step)
        # After a preemption, pages are too scarce to start anything.
        self._admission.add_chunks(step, may_start=self._decoding.preemptions == preemptions)
        self._decoding.add_drafts(step)
        self._states.end_step(step)
        self._tiers.end_step(step, is_idle=not self.roster.requests)
        self._states.send_orders(step)
        return step

    def commit(self, step: Step, token_ids: Sequence[int]) -> list[TokenEvent]:
        """Takes the tokens that `step` sampled. A negative one ends its request with an error."""
        events, ended = [], State.ENDED
        for request, position, token in self._decoding.accept(step, token_ids):
            if request.state is ended:
                continue  # It stopped or was aborted while the step ran.
            request.tokens[position] = token
            # This runs for every token, so the event's fields are passed by position.
            event = TokenEvent(request.id, token, request.cached_tokens)
            events.append(event)
            if position == request.prompt_length:
                event.admitted_at, event.matched_tokens = (
                    request.admitted_at,
                    request.matched_tokens,
                )
            if token < 0 or token in request.stop_token_ids or position + 1 == request.max_length:
                self._finish(request, token, event)
        return events

    def stats(self) -> EngineStats:
        roster, admission = self.roster, self._admission
        unstarted = next((request for request in self.waiting if not request.lease), None)
        return EngineStats(
            waiting=len(roster.requests) - roster.num_running,
            running=roster.num_running,
            used_pages=self.cache.pool.size - self.cache.available,
            total_pages=self.cache.pool.size,
            free_pages=self.cache.pool.free,
            evicted_pages=self.cache.evicted_pages,
            computed_tokens=self.waiting.clock,
            oldest_arrival=unstarted.arrived_at if unstarted else None,
            preemptions=self._decoding.preemptions,
            admitted_oldest=admission.admitted_oldest,
            admitted_greedy=admission.admitted_greedy,
            queried_tokens=admission.queried_tokens,
            hit_tokens=admission.hit_tokens,
            tiers=self._tiers.stats(),
            drafts=self.drafter.stats(),
            states=self._states.stats(),
        )

    def check(self) -> None:
        """Asserts the cache's invariants. See `PrefixCache.check`."""
        requests = self.roster.requests.values()
        self.cache.check([request.lease for request in requests if request.lease])
        self._states.check()

    def _finish(self, request: Request, token: int, event: TokenEvent) -> None:
        if token < 0:
            event.token_id, event.finish_reason = None, "error"
            event.error = "the model's logits are not finite"
            request.computed = 0  # Its KV is suspect, so cache no more of it.
        elif not request.wants_reply:
            event.token_id, event.finish_reason = None, "length"
        else:
            event.finish_reason = "stop" if token in request.stop_token_ids else "length"
        self._end(request)

    def _end(self, request: Request) -> None:
        self.drafter.retire(request)
        self.roster.move(request, State.ENDED)
