"""The scheduler's record of one sequence, and the states that it goes through."""

import time
from array import array
from enum import Enum, auto

from klpm.engine.cache.prefix_cache import Lease
from klpm.engine.cache.radix_tree import Key
from klpm.engine.protocol import Submission

_NO_TOKEN = array("i", [-(2**31)])
"""Fills up a page in a key. It is neither a token id nor a placeholder."""


class State(Enum):
    WAITING = auto()
    """In the queue, with no pages."""
    PAUSABLE = auto()
    """Has pages, but stays in the queue: it gets a chunk only when the policy chooses it."""
    PREFILLING = auto()
    """Has left the queue, and gets chunks unless a more urgent request wants them."""
    DECODING = auto()
    """Gets a token in every step."""
    FINISHING = auto()
    """Has its greatest length, and only waits for its last token to be committed."""
    PREEMPTED = auto()
    """Has left the queue, and then lost its pages."""
    ENDED = auto()


QUEUED = (State.WAITING, State.PAUSABLE)
RUNNING = (State.PAUSABLE, State.PREFILLING, State.DECODING, State.FINISHING)
"""The states in which a request holds a lease."""
TRANSITIONS = {
    State.WAITING: (State.PAUSABLE, State.PREFILLING, State.ENDED),
    State.PAUSABLE: (State.DECODING, State.FINISHING, State.WAITING, State.ENDED),
    State.PREFILLING: (State.DECODING, State.FINISHING, State.PREEMPTED, State.ENDED),
    State.DECODING: (State.FINISHING, State.PREEMPTED, State.ENDED),
    State.FINISHING: (State.PREEMPTED, State.ENDED),
    State.PREEMPTED: (State.PREFILLING, State.ENDED),
    State.ENDED: (),
}


class Request:
    def __init__(self, submission: Submission, block_size: int, cacheable: bool) -> None:
        self.id = submission.request_id
        self.state = State.WAITING
        """Only `Roster.move` changes it."""
        self.block_size, self.cacheable = block_size, cacheable
        self.stop_token_ids = submission.stop_token_ids
        self.tokens = array("i", submission.prompt)
        """The prompt, then the reply. A token that is still being sampled has a placeholder."""
        self.prompt_length = len(self.tokens)
        self.max_length = self.prompt_length + max(1, submission.max_tokens)
        self.wants_reply = submission.max_tokens > 0
        self.scores_prompt = submission.sampling.prompt_logprobs is not None
        """It needs logits for every position of its prompt. False once it has sampled."""
        self.embeds = submission.sampling.embeds
        self.salt = submission.salt
        self.tenant = submission.tenant
        self.priority = submission.priority
        self.prediction = submission.prediction
        self.message_ends, self.shared_ends = submission.message_ends, submission.shared_ends
        self.computed = 0
        """Tokens whose KV is written, or will be by a plan that is already out."""
        self.most_computed = 0
        """The furthest that it had got when it gave up its pages."""
        self.cached_tokens = 0
        self.matched_tokens: int | None = None
        """Those that had pages when it was admitted. None if it could not use the cache."""
        self.ticket = self.arrival = 0
        """Its number in the waiting queue, and the queue's clock when it came."""
        self.overtaken_by = 0
        """Tokens of prefill that others got ahead of it, as far as they use up its patience."""
        self.arrived_at = time.monotonic()
        self.admitted_at: float | None = None
        self.lease: Lease | None = None
        self.lease_number = 0
        """From `LeaseOrder`. It gets a new one with each lease."""
        self.pages = array("i")
        """The lease's page table."""

    @property
    def progress_outside_tree(self) -> int:
        """Its computed tokens, in whole pages, if it runs and the tree cannot show them."""
        if self.lease is None:
            return 0
        if self.cacheable and not self.scores_prompt and self.lease.node.checkpoints is None:
            return 0
        return self.computed - self.computed % self.block_size

    def key(self, num_tokens: int) -> Key:
        """The whole pages among the first `num_tokens`."""
        return self._key(self.tokens[: num_tokens - num_tokens % self.block_size])

    def key_to_the_token(self, num_tokens: int) -> Key:
        return self._key(self.tokens[:num_tokens])

    def computed_key(self) -> Key:
        """All that is computed. A last page that is not full can only ever match in part."""
        padding = _NO_TOKEN * (-self.computed % self.block_size)
        return self._key(self.tokens[: self.computed] + padding)

    def reusable(self) -> Key:
        """The whole pages that may come from the cache."""
        return self.key(self._reusable_length())

    def reusable_to_the_token(self) -> Key:
        return self.key_to_the_token(self._reusable_length())

    def reusable_in_page(self, index: int) -> Key:
        """The tokens of one page that may come from the cache."""
        start = index * self.block_size
        return self._key(self.tokens[start : min(start + self.block_size, self._reusable_length())])

    def _reusable_length(self) -> int:
        """The cache holds no logits, so the tokens that need them are always computed."""
        return 0 if self.scores_prompt else len(self.tokens) - 1

    def _key(self, tokens: "array[int]") -> Key:
        return Key(tokens.tobytes() if self.cacheable else b"", self.salt)
