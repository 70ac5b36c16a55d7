"""Fills the rest of a step with chunks of prompts, and of replies that resume after preemption."""

import math
import time

from klpm.engine.scheduling.pacing import Pacer
from klpm.engine.scheduling.policies import is_out_of_patience
from klpm.engine.scheduling.request import QUEUED, Request, State
from klpm.engine.scheduling.roster import Roster
from klpm.engine.scheduling.step import Step


class Admission:
    def __init__(self, roster: Roster, pacer: Pacer, max_running: int) -> None:
        self._roster, self._pacer, self._states = roster, pacer, roster.states
        self._max_running = min(max_running, roster.states.most_running)
        self._queue, self._policy = roster.waiting, roster.policy
        self._blocked: Request | None = None
        """The last choice that did not fit, of a policy that does not pause. It keeps its turn."""
        self.admitted_oldest = self.admitted_greedy = self.queried_tokens = self.hit_tokens = 0

    def add_chunks(self, step: Step, *, may_start: bool) -> None:
        """Starts only what gets tokens in this step, so each choice is as late as it can be."""
        while self._pacer.has_room(step):
            request = self._choose(may_start)
            if (
                request is None
                or self._would_hold_up(step, request)
                or self._states.must_wait(request)
            ):
                return
            if request.state is State.PAUSABLE:
                self._catch_up(request, step)
            elif request.admitted_at is None:
                self._admit(request, step)
            elif request.state is not State.PREFILLING:
                self._roster.start(request, step)  # It was preempted.
            before = request.computed
            waits_for_disk = self._roster.tiers.restore(request, step)
            self._count_hits(request, before)
            if waits_for_disk or not self._compute(request, step):
                return

    def _choose(self, may_start: bool) -> Request | None:
        roster = self._roster
        if len(roster.replying) == len(roster.requests):
            return None
        if may_start and roster.num_running < self._max_running:
            request = self._next()
            if request.lease or roster.fits(request):
                return request
            if request.state is State.WAITING and not self._policy.pauses:
                self._blocked = request
        # Nothing can start. The paused request that is nearest its end makes room soonest.
        paused = self._policy.first_to_go_on(roster.prefilling, roster.running())
        return min(paused, key=_urgency_then_tokens_left, default=None)

    def _next(self) -> Request:
        """Those that have left the queue go first, unless the policy has it overtake them."""
        outside = self._under_way() + self._roster.preempted[::-1]
        if outside:
            outside = self._policy.first_to_go_on(outside, self._roster.running())
            request = min(outside, key=_urgency)
            if not (self._queue and self._policy.overtakes(request, _urgency(request))):
                return request
        if self._blocked and self._blocked.state is State.WAITING:
            return self._blocked
        return self._policy.choose()

    def _under_way(self) -> list[Request]:
        return [request for request in self._roster.prefilling if request.state is State.PREFILLING]

    def _would_hold_up(self, step: Step, request: Request) -> bool:
        """Whether it would fill up a step that otherwise gives someone a first token at once."""
        if not (self._policy.pauses and step.ends_a_prompt):
            return False
        if request.state not in QUEUED:
            first = step.sampled[-1]
            return first.tenant != request.tenant or first.priority < _urgency(request)
        uncached = self._queue.cost(request)
        start = request.prompt_length - uncached
        return uncached > self._pacer.chunk(step, start, is_alone=False)

    def _admit(self, request: Request, step: Step) -> None:
        """Starts a request for the first time."""
        request.admitted_at = time.monotonic()
        if request is self._queue.oldest():
            self.admitted_oldest += 1
        else:
            self.admitted_greedy += 1
        self.queried_tokens += request.prompt_length
        self._policy.advance()
        self._roster.start(request, step)
        self._count_hits(request, before=0)

    def _catch_up(self, request: Request, step: Step) -> None:
        """Takes over the pages that a sibling computed while the request was paused."""
        before = request.computed
        if self._states.is_behind(request, self._queue.cached_tokens(request)):
            self._roster.move(request, State.WAITING)
            self._roster.start(request, step)
            self._count_hits(request, before)

    def _count_hits(self, request: Request, before: int) -> None:
        """Counts what it has gained, except for its own work from before a preemption."""
        gained = max(0, request.computed - max(before, request.most_computed))
        request.cached_tokens += gained
        self.hit_tokens += gained

    def _compute(self, request: Request, step: Step) -> bool:
        """Adds a chunk to the step. Returns whether that reaches the request's last token."""
        assert request.lease is not None
        roster, start, known = self._roster, request.computed, len(request.tokens)
        chunk = self._pacer.chunk(step, start, is_alone=len(roster.requests) == 1)
        tokens = step.add(request, chunk)
        step.prefill_seconds += self._pacer.seconds(start, tokens)
        self._queue.clock += tokens
        self._policy.charge(request, tokens)
        # One reply at a time loses patience, so that they do not all become urgent together.
        for reply in self._under_way() + roster.preempted:
            if reply.tenant == request.tenant and reply.priority > request.priority:
                reply.overtaken_by += tokens
                break
        key = request.key(request.computed)
        roster.cache.publish(request.lease, key)
        self._states.take_checkpoints(request, start, step, self._queue)
        roster.tiers.note(key, first_page=start // request.block_size)
        if request.computed < known:
            return False
        request.overtaken_by = 0
        is_last = len(request.tokens) == request.max_length
        roster.move(request, State.FINISHING if is_last else State.DECODING)
        return True


def _urgency(request: Request) -> float:
    """Its priority. A reply that has let others go ahead for too long becomes the most urgent."""
    if request.overtaken_by and request.state not in QUEUED and is_out_of_patience(request):
        return -math.inf
    return request.priority


def _urgency_then_tokens_left(request: Request) -> tuple[float, bool, int]:
    is_paused = request.state is State.PAUSABLE
    return _urgency(request), is_paused, len(request.tokens) - request.computed
