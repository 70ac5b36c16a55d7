"""What the scheduler tells the ranks to compute."""

from array import array
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from klpm.engine.scheduling.request import Request


class StepPlan(NamedTuple):
    """Plain int32 arrays. Those after `pages` have one value per sequence."""

    token_ids: NDArray[np.int32]
    """`~row` stands for the token that the step before samples in that row."""
    pages: NDArray[np.int32]
    """All page tables, end to end."""
    tables: NDArray[np.int32]
    """Where the sequence's page table begins."""
    starts: NDArray[np.int32]
    """The position of its first token in this step."""
    counts: NDArray[np.int32]
    outputs: NDArray[np.int32]
    """How many of its last tokens need logits."""


class Step:
    """A plan in the making, and the requests that wait for its tokens."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.sampled: list[Request] = []
        self.sampled_positions: list[int] = []
        self.scored_prompts: list[tuple[Request, int, range]] = []
        """Each with its first output row, and the positions of the prompt that its rows predict."""
        self._token_ids = array("i")
        self._tables: list[array[int]] = []
        self._starts, self._counts, self._outputs = array("i"), array("i"), array("i")

    def __bool__(self) -> bool:
        return bool(self._starts)

    def add(self, request: Request) -> int:
        """Lets the request catch up as far as the budget goes, and returns the tokens spent.

        If it gets there, it samples.
        """
        tokens, start = request.tokens, request.computed
        end = min(len(tokens), start + self.budget)
        outputs = int(end == len(tokens))
        if outputs:
            tokens.append(~len(self.sampled))
            self.sampled.append(request)
            self.sampled_positions.append(end)
        if request.scores_prompt:
            predicted = range(start + 1, end + 1 - outputs)
            self.scored_prompts.append((request, sum(self._outputs), predicted))
            request.scores_prompt, outputs = not outputs, end - start
        self._token_ids += tokens[start:end]
        self._tables.append(request.pages)
        self._starts.append(start)
        self._counts.append(end - start)
        self._outputs.append(outputs)
        self.budget -= end - start
        request.computed = end
        return end - start

    def add_one_token_each(self, requests: list[Request]) -> None:
        """`add` for requests that are one token behind, by columns: a GPU waits for this loop."""
        starts = [request.computed for request in requests]
        ends = [start + 1 for start in starts]
        self._token_ids.fromlist([request.tokens[-1] for request in requests])
        self._tables += [request.pages for request in requests]
        for placeholder, request, end in zip(count(~len(self.sampled), -1), requests, ends):
            request.tokens.append(placeholder)
            request.computed = end
        self.sampled += requests
        self.sampled_positions += ends
        ones = array("i", [1]) * len(requests)
        self._starts.fromlist(starts)
        self._counts += ones
        self._outputs += ones
        self.budget -= len(requests)

    def plan(self) -> StepPlan:
        """Call it before the next step is scheduled, which lets the page tables grow."""
        sizes = np.fromiter(map(len, self._tables), np.int32, len(self._tables))
        return StepPlan(
            np.frombuffer(self._token_ids, np.int32),
            np.frombuffer(b"".join(self._tables), np.int32),
            sizes.cumsum(dtype=np.int32) - sizes,
            *(
                np.frombuffer(column, np.int32)
                for column in (self._starts, self._counts, self._outputs)
            ),
        )
