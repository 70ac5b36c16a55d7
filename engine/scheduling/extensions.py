"""What the scheduler asks of its three optional parts. As they stand here, they add nothing."""

import math
from collections.abc import Sequence

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import Key, PartialMatch
from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import DraftStats, StateStats, TierStats
from klpm.engine.scheduling.policies import Policy
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step import Step
from klpm.engine.scheduling.waiting import WaitingQueue


class States:
    """Keeps what a model needs of a prefix besides its pages. See `checkpointing.Checkpointer`."""

    most_running: float = math.inf
    cache: PrefixCache

    def new_cache(self, options: SchedulerOptions, num_pages: int) -> PrefixCache:
        """The scheduler calls this first."""
        self.cache = PrefixCache(num_pages, options.block_size, options.eviction == "queue")
        return self.cache

    def fits(self, request: Request) -> bool:
        """Whether there is room for it to start."""
        return True

    def is_whole(self, page: int) -> bool:
        """Whether the page still has its KV in every layer."""
        return True

    def must_wait(self, request: Request) -> bool:
        """Whether it needs something that this step writes, and so should go in the next."""
        return False

    def is_behind(self, request: Request, cached_tokens: int) -> bool:
        """Whether a paused request would gain by a new lease."""
        return cached_tokens > request.computed

    def resume(self, request: Request, match: PartialMatch, step: Step) -> PartialMatch:
        """Returns the tokens that a new lease skips, with a page that holds the last of them."""
        return match

    def skip(self, request: Request, start: int) -> None:
        """A copy or a tier brings the request's KV from `start` on, and the step computes none."""

    def take_checkpoints(
        self, request: Request, start: int, step: Step, queue: WaitingQueue
    ) -> None:
        """The step has just got the request's tokens from `start` on, and the tree their pages."""

    def release(self, request: Request) -> None:
        """Ends its lease."""
        assert request.lease is not None
        self.cache.release(request.lease, request.computed_key())

    def room_for_draft(self, request: Request, count: int) -> int:
        """How many of `count` drafted tokens the request could take back."""
        return count

    def accept_draft(self, request: Request, accepted: int) -> None:
        """Takes the rest of the draft back."""

    def end_step(self, step: Step) -> None:
        """Gives the step its orders for states."""

    def send_orders(self, step: Step) -> None:
        """The step is complete, with its transfers."""

    def stats(self) -> StateStats | None:
        return None

    def check(self) -> None:
        """Asserts its invariants."""


class Tiers:
    """Keeps pages below the pool. See `tiers.prefetching.Prefetcher`."""

    def attach(self, states: States, queue: WaitingQueue, policy: Policy) -> None:
        """The scheduler calls this first."""

    def look_up(self, request: Request) -> None:
        """Lets the policy see what is stored of a request that has joined the queue."""

    def note(self, key: Key, first_page: int = 0) -> None:
        """The pages of `key` from `first_page` on are in the tree, and should be saved."""

    def begin_step(self) -> None:
        """Saves what was noted. Only between steps is every page in the tree written."""

    def restore(self, request: Request, step: Step) -> bool:
        """Moves a running request on by what is in host memory. True if more is worth a wait."""
        return False

    def end_step(self, step: Step, *, is_idle: bool) -> None:
        """Reads ahead for the next requests, and gives the step its transfers."""

    def has_orders(self) -> bool:
        """Whether it needs a step, even if no request does."""
        return False

    def clear(self) -> None:
        """Forgets every stored page."""

    def stats(self) -> dict[str, TierStats]:
        return {}


class Drafter:
    """Guesses the next tokens of replies. See `speculation.speculator.Speculator`."""

    def propose(self, requests: Sequence[Request], room: int) -> dict[int, list[int]]:
        """By index in `requests`: guesses, from each one's placeholder on, of `room` tokens in all.

        A draft has no stop token, and leaves room in its reply for one more token.
        """
        return {}

    def would_pay(self, requests: Sequence[Request]) -> bool:
        """With overlap: whether to wait for a step's tokens, since a draft must follow them."""
        return False

    def count(self, drafted: int, accepted: int) -> None:
        """Takes the outcome of one draft, for `stats`."""

    def retire(self, request: Request) -> None:
        """The request has ended."""

    def clear(self) -> None:
        """Forgets the text of earlier requests."""

    def stats(self) -> DraftStats | None:
        return None
