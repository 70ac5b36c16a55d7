"""Shares the computed tokens among tenants by weight. Each has a policy for its own requests.

As in DLPM (Cao et al., arXiv 2501.14312), fairness decides whose turn it is and the policy decides
what runs, which keeps the reuse of prefixes.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.policies import Policy, make_policy
from klpm.engine.scheduling.request import Request, State
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.kernels.arithmetic import ceil_div

HEAD_START = 2048
"""The tokens that a tenant may have at once, when it joins others that are waiting."""
MOST_LEAD = 16_384
"""The tokens that a tenant may take beyond its share, to use a prefix before it is evicted."""


class FairShares(Policy):
    """The turn is that of the waiting tenant with the least service: its tokens over its weight."""

    def __init__(
        self,
        options: SchedulerOptions,
        queue: WaitingQueue,
        cache: PrefixCache,
        weights: Sequence[float],
    ) -> None:
        self._queue, self._cache, self._weights = queue, cache, weights
        self._parts = queue.split_by_tenant(len(weights))
        self._policies = [make_policy(options, part, cache) for part in self._parts]
        self.pauses = self._policies[0].pauses
        self._service: dict[int, float] = {}
        """Since the queue was last empty. What nobody else wanted is not held against a tenant."""
        self._least_service = 0.0
        self._turn = 0

    def choose(self) -> Request:
        tenant = self._most_behind()
        request = self._policies[tenant].choose()
        if tenant != self._turn and self._keeps_turn(request):
            return self._policies[self._turn].choose()
        self._turn = tenant
        return request

    def upcoming(self, count: int) -> list[Request]:
        return [request for policy in self._policies for request in policy.upcoming(count)]

    def overtakes(self, request: Request, urgency: float) -> bool:
        if request.state is State.PREFILLING and not self.pauses:
            return False
        tenant = self._most_behind()
        if tenant == request.tenant:
            return self._policies[tenant].overtakes(request, urgency)
        return self._service[tenant] < self._service.get(request.tenant, self._least_service)

    def first_to_go_on(self, started: list[Request], running: list[Request]) -> list[Request]:
        held = self._held_by(running)
        tenant = min((request.tenant for request in started), key=held.__getitem__, default=None)
        return [request for request in started if request.tenant == tenant]

    def first_to_yield(self, running: list[Request]) -> list[Request]:
        held = self._held_by(running)
        tenant = max(held, key=held.__getitem__)
        return [request for request in running if request.tenant == tenant]

    def join(self, request: Request) -> None:
        tenant = request.tenant
        if len(self._parts[tenant]) == 1:  # Being idle earns no more than the head start.
            self._policies[tenant].restart()
            head_start = HEAD_START if len(self._queue) > 1 else 0
            least = self._least_service - head_start / self._weights[tenant]
            self._service[tenant] = max(least, self._service.get(tenant, least))

    def advance(self) -> None:
        self._policies[self._turn].advance()

    def charge(self, request: Request, tokens: int) -> None:
        self._policies[request.tenant].charge(request, tokens)
        self._serve(request.tenant, tokens)

    def charge_decodes(self, requests: Sequence[Request]) -> None:
        if self._queue:
            for tenant, tokens in Counter(request.tenant for request in requests).items():
                self._serve(tenant, tokens)

    def restart(self) -> None:
        self._service.clear()
        self._least_service = 0

    def _held_by(self, running: list[Request]) -> defaultdict[int, float]:
        """How many tokens each tenant has in the pool, over its weight."""
        held: defaultdict[int, float] = defaultdict(float)
        for request in running:
            held[request.tenant] += len(request.tokens) / self._weights[request.tenant]
        return held

    def _serve(self, tenant: int, tokens: int) -> None:
        if self._queue:
            before = self._service.get(tenant, self._least_service)
            self._service[tenant] = before + tokens / self._weights[tenant]

    def _most_behind(self) -> int:
        waiting = (tenant for tenant in self._service if self._parts[tenant])
        tenant = min(waiting, key=self._service.__getitem__)
        self._least_service = max(self._least_service, self._service[tenant])
        return tenant

    def _keeps_turn(self, other: Request) -> bool:
        """Whether starting `other` could evict a prefix that the last tenant is about to use."""
        queue, turn = self._queue, self._turn
        if not self._parts[turn] or other.state is not State.WAITING:
            return False
        if (self._service[turn] - self._service[other.tenant]) * self._weights[turn] >= MOST_LEAD:
            return False
        pages = ceil_div(other.prompt_length - queue.cached_tokens(other), queue.block_size)
        if not self._cache.would_evict_wanted(pages):
            return False
        own = self._policies[turn].choose()
        return 2 * queue.cost(own) <= own.prompt_length
