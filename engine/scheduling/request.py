"""The scheduler's record of one sequence."""

import time
from array import array

from klpm.engine.cache.prefix_cache import Lease
from klpm.engine.cache.radix_tree import Key
from klpm.engine.protocol import Submission

_NO_TOKEN = array("i", [-(2**31)])
"""Fills up a page in a key. It is neither a token id nor a placeholder."""


class Request:
    def __init__(self, submission: Submission, block_size: int, cacheable: bool) -> None:
        self.id = submission.request_id
        self.block_size = block_size
        self.cacheable = cacheable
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
        self.priority = submission.priority
        self.prediction = submission.prediction
        self.computed = 0
        """Tokens whose KV is written, or will be by a plan that is already out."""
        self.most_computed = 0
        """The furthest that it had got when it gave up its pages."""
        self.cached_tokens = 0
        self.was_admitted = False
        self.arrival = 0
        """On the waiting queue's clock."""
        self.arrived_at = self.admitted_at = time.monotonic()
        """For metrics alone."""
        self.lease: Lease | None = None
        """Held only while the request runs or is paused."""
        self.lease_number = 0
        """From `LeaseOrder`. It gets a new one with each lease."""
        self.pages = array("i")
        """The lease's page table."""

    def key(self, num_tokens: int) -> Key:
        """The whole pages among the first `num_tokens`."""
        if not self.cacheable:
            return Key(b"", self.salt)
        whole = num_tokens - num_tokens % self.block_size
        return Key(self.tokens[:whole].tobytes(), self.salt)

    def computed_key(self) -> Key:
        """All that is computed. A last page that is not full can only ever match in part."""
        if not self.cacheable:
            return Key(b"", self.salt)
        padding = _NO_TOKEN * (-self.computed % self.block_size)
        return Key((self.tokens[: self.computed] + padding).tobytes(), self.salt)

    def reusable_in_next_page(self) -> Key:
        """The tokens after `computed` that may be copied from a cached page."""
        if self.scores_prompt or not self.cacheable:
            return Key(b"", self.salt)
        end = min(self.computed + self.block_size, len(self.tokens) - 1)
        return Key(self.tokens[self.computed : end].tobytes(), self.salt)

    def reusable_to_the_token(self) -> Key:
        """As `reusable`, but it may end inside a page."""
        if self.scores_prompt or not self.cacheable:
            return Key(b"", self.salt)
        return Key(self.tokens[:-1].tobytes(), self.salt)

    def reusable(self) -> Key:
        """What may come from the cache. The last token is always computed, for its logits."""
        if self.scores_prompt:
            return self.key(0)  # The cache holds no logits.
        return self.key(len(self.tokens) - 1)
