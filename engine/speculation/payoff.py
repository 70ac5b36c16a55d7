"""Decides how many drafted tokens are worth their rows, from what rows have been seen to cost."""

from collections import deque
from collections.abc import Sequence
from statistics import median

_MARGIN = 1.15
"""A row must promise this much more than it costs, since both figures are estimates."""
_SAMPLES = 31
_WEIGHT_OF_FIRST_GUESS = 3
_DEAREST_ROW = 1.0
"""Up to this, a lone request still sends its surest drafts, so the cost goes on being measured."""
_KEPT_PER_STEP = 0.9


class Payoff:
    """A step of n rows takes a time in proportion to 1 + n * `row_cost`."""

    def __init__(self, row_cost: float) -> None:
        self.row_cost = row_cost
        self._samples = deque([row_cost] * _WEIGHT_OF_FIRST_GUESS, maxlen=_SAMPLES)
        self._last_step = (0, 0, 0.0)
        self._lost_overlap = 0.0

    def observe(self, *, requests: int, rows: int, seconds: float, host_share: float) -> None:
        """Takes a step of decodes. `host_share` is the part of it that overlap can hide.

        Only neighbouring steps are compared. The machine's speed and the contexts' lengths then
        cancel out.
        """
        self._lost_overlap += (1 - _KEPT_PER_STEP) * (host_share - self._lost_overlap)
        last_requests, last_rows, last_seconds = self._last_step
        self._last_step = requests, rows, seconds
        if requests != last_requests or abs(rows - last_rows) < max(2, min(rows, last_rows) / 2):
            return
        per_row = (seconds - last_seconds) / (rows - last_rows)
        per_step = seconds - rows * per_row
        self._samples.append(per_row / per_step if per_step > 0 else _DEAREST_ROW)
        self.row_cost = min(max(median(self._samples), 0), _DEAREST_ROW)

    def least_chance(self, requests: int) -> float:
        """Below this, a drafted token would lower the tokens per second of such a batch."""
        return _MARGIN * self.row_cost * requests / (1 + self.row_cost * requests)

    def rows_to_add(self, requests: int, chances: Sequence[float]) -> int:
        """`chances` are those of the drafted tokens, the highest first."""
        time = 1 + self.row_cost * requests
        best_rate, best_count = requests / time, 0
        tokens = float(requests)
        time *= 1 + self._lost_overlap  # The host must see a draft's result before it goes on.
        for count, chance in enumerate(chances, start=1):
            tokens += chance / _MARGIN
            time += self.row_cost
            if tokens / time > best_rate:
                best_rate, best_count = tokens / time, count
        return best_count
