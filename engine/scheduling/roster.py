"""Which requests are in which state. Only this module changes a state, or begins or ends a lease.

A running request holds pages for all its known tokens, also while it is paused. So any of them can
always go on, and the pool cannot deadlock.
"""

from collections.abc import Sequence

from klpm.engine.cache.lease_order import LeaseOrder
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.extensions import States, Tiers
from klpm.engine.scheduling.policies import make_policy
from klpm.engine.scheduling.request import QUEUED, RUNNING, TRANSITIONS, Request, State
from klpm.engine.scheduling.shares import FairShares
from klpm.engine.scheduling.step import DecodeBatch, Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.kernels.arithmetic import ceil_div


class Roster:
    def __init__(
        self,
        options: SchedulerOptions,
        num_pages: int,
        states: States,
        tiers: Tiers,
        tenant_weights: Sequence[float],
    ) -> None:
        self.states, self.tiers = states, tiers
        self.cache = cache = states.new_cache(options, num_pages)
        self.lease_order = LeaseOrder()
        self.requests: dict[int, Request] = {}
        """By id, all that have not ended."""
        self.waiting = WaitingQueue(cache.tree, cache.block_size)
        self.policy = (
            FairShares(options, self.waiting, cache, tenant_weights)
            if len(tenant_weights) > 1
            else make_policy(options, self.waiting, cache)
        )
        self.batch = DecodeBatch(cache.block_size)
        self.prefilling: list[Request] = []
        self.replying: list[Request] = []
        self.preempted: list[Request] = []
        self._lists = {  # Each is in the order of joining it.
            State.PAUSABLE: self.prefilling,
            State.PREFILLING: self.prefilling,
            State.DECODING: self.replying,
            State.FINISHING: self.replying,
            State.PREEMPTED: self.preempted,
        }
        tiers.attach(states, self.waiting, self.policy)

    @property
    def num_running(self) -> int:
        return len(self.prefilling) + len(self.replying)

    def running(self) -> list[Request]:
        """The replies from the oldest to the newest, and then the unfinished prompts."""
        return self.replying + self.prefilling

    def add(self, request: Request) -> None:
        self.requests[request.id] = request
        self.waiting.add(request)
        self.policy.join(request)
        self.tiers.look_up(request)

    def move(self, request: Request, state: State) -> None:
        """Changes a request's state, and all that depends on it."""
        old = request.state
        if state not in TRANSITIONS[old]:
            raise RuntimeError(f"request {request.id} cannot go from {old.name} to {state.name}")
        request.state = state
        if old in RUNNING and state not in RUNNING:
            self._release(request)
        if old in QUEUED and state not in QUEUED:
            self.waiting.remove(request)
            if not self.waiting:
                self.policy.restart()
        if self._lists.get(old) is not self._lists.get(state):
            if old in self._lists:
                self._lists[old].remove(request)
            if state in self._lists:
                self._lists[state].append(request)
        if old is State.DECODING:
            self.batch.remove(request)
        if state is State.DECODING:
            self.batch.add(request)
        if state is State.ENDED:
            del self.requests[request.id]

    def fits(self, request: Request) -> bool:
        has_pages = self.cache.fits(request.reusable(), self._pages_for(request))
        return has_pages and self.states.fits(request)

    def start(self, request: Request, step: Step) -> None:
        """Gives a request what is cached, and pages for all the rest of its known tokens.

        Only pages that this step or an earlier one writes are in the tree. So a newcomer can share
        them at once, and neither an abort nor a pause can leave them unwritten.
        """
        cache = self.cache
        lease = request.lease = cache.lease(request.reusable())
        shared_pages = len(lease.pages)
        request.pages, shared = lease.pages, shared_pages * cache.block_size
        rest = request.reusable_in_page(shared_pages)
        part = cache.tree.match_within_page(lease.node, rest, step.unwritten_pages)
        skipped = self.states.resume(request, part._replace(tokens=shared + part.tokens), step)
        request.computed = skipped.tokens
        if request.matched_tokens is None and request.cacheable and not request.scores_prompt:
            request.matched_tokens = shared + part.tokens
        # This may evict the page to copy. It is read before anything overwrites it.
        lease.pages.fromlist(cache.take(self._pages_for(request) - shared_pages))
        request.lease_number = self.lease_order.add(lease.pages)
        if skipped.tokens > shared:
            step.copy_page(skipped.page, lease.pages[shared_pages])
            self.states.skip(request, shared)
        stays_queued = self.policy.pauses and request.state is State.WAITING
        self.move(request, State.PAUSABLE if stays_queued else State.PREFILLING)

    def _pages_for(self, request: Request) -> int:
        return ceil_div(len(request.tokens), self.cache.block_size)

    def _release(self, request: Request) -> None:
        self.states.release(request)
        self.tiers.note(request.computed_key())
        self.lease_order.remove(request.lease_number)
        request.lease = None
        request.most_computed = max(request.most_computed, request.computed)
