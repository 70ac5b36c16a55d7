"""Says when a reply has used up its budget for thinking, so that its block must be closed."""

from collections.abc import Iterable
from typing import Literal

from klpm.engine.protocol import ThinkingBudget
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step import Step

_Place = Literal["before", "inside", "after"]


class Thinking:
    """Where one reply stands towards its block. Only committed tokens move it."""

    def __init__(self, budget: ThinkingBudget, prompt_length: int) -> None:
        self.budget = budget
        self._last_position = prompt_length + budget.tokens - 1
        self._read = prompt_length
        self._place: _Place = "inside" if budget.is_open else "before"

    def must_close(self, step: Step, request: Request, position: int) -> bool:
        """Whether the token at `position` has to be the closing tag."""
        if position < self._last_position or self._place == "after":
            return False
        committed = min(position, len(request.tokens) - 1)  # The last is the step's placeholder.
        self._place = self._place_after(request.tokens[self._read : committed])
        self._read = committed
        drafted = step.draft_of(request)[: position - committed]
        return self._place_after(drafted) == "inside"

    def _place_after(self, tokens: Iterable[int]) -> _Place:
        place = self._place
        for token in tokens:
            if place == "before" and token == self.budget.opening_id:
                place = "inside"
            elif place == "inside" and token == self.budget.closing_id:
                place = "after"
        return place
