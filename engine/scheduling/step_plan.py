"""What the scheduler tells the ranks to compute."""

from array import array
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
        self._token_ids = array("i")
        self._pages = array("i")
        self._sequences: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._sequences)

    def add(self, request: Request, pages: "array[int]") -> None:
        """Lets the request catch up as far as the budget goes. If it gets there, it samples."""
        tokens, start = request.tokens, request.computed
        end = len(tokens)
        samples = end - start <= self.budget
        if samples:
            tokens.append(~len(self.sampled))
            self.sampled.append(request)
            self.sampled_positions.append(end)
        else:
            end = start + self.budget
        self._sequences += len(self._pages), start, end - start, samples
        self._token_ids += tokens[start:end]
        self._pages += pages
        self.budget -= end - start
        request.computed = end

    def plan(self) -> StepPlan:
        return StepPlan(
            np.frombuffer(self._token_ids, np.int32),
            np.frombuffer(self._pages, np.int32),
            *np.array(self._sequences, np.int32).reshape(-1, 4).T,
        )
