"""Decides how many drafted tokens are worth their rows, from acceptance rates and rows' costs."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from statistics import median

from klpm.engine.speculation.history import CONTEXT_TOKENS, LONGEST_DRAFT, NO_GUESS, Guess

_FIRST_RATES = (0.2, 0.4, 0.65, 0.85)
"""For matches of 2 or 3 tokens, 4 to 7, 8 to 15, and more, until a request has its own."""
_KEPT_PER_TOKEN = 0.97
_MARGIN = 1.15
"""A row must promise this much more than it costs, since both figures are estimates."""
_SAMPLES = 31
_WEIGHT_OF_FIRST_GUESS = 3
"""How many observations a first rate, or the first row cost, counts as."""
_HIGHEST_ROW_COST = 1.0
"""Up to this, a lone request still sends its surest drafts, so the cost goes on being measured."""
_KEPT_PER_STEP = 0.9


class AcceptanceRates:
    """How often one request's guesses are right, by match length. Unsent guesses count too."""

    def __init__(self) -> None:
        self._right = [0.0] * len(_FIRST_RATES)
        self._tried = [0.0] * len(_FIRST_RATES)
        self._guess, self._position = NO_GUESS, 0

    def expect(self, guess: Guess, position: int) -> list[float]:
        """For each token of a guess at `position`, the chance that it and all before are right."""
        self._guess, self._position = guess, position
        chances, chance = [], 1.0
        for matched in range(guess.matched, guess.matched + len(guess.tokens)):
            kind = _kind_of(matched)
            right = self._right[kind] + _WEIGHT_OF_FIRST_GUESS * _FIRST_RATES[kind]
            chance *= right / (self._tried[kind] + _WEIGHT_OF_FIRST_GUESS)
            chances.append(chance)
        return chances

    def learn(self, tokens: Sequence[int]) -> None:
        """Compares the last guess with the tokens that the request has now."""
        if self._guess is NO_GUESS:
            return
        guess, self._guess = self._guess, NO_GUESS
        pairs = zip(guess.tokens, tokens[self._position :], strict=False)
        for matched, (guessed, sampled) in enumerate(pairs, start=guess.matched):
            kind = _kind_of(matched)
            self._right[kind] = _KEPT_PER_TOKEN * self._right[kind] + (guessed == sampled)
            self._tried[kind] = _KEPT_PER_TOKEN * self._tried[kind] + 1
            if guessed != sampled:
                return


class Payoff:
    """A step of n rows takes a time in proportion to 1 + `row_cost` * work(n).

    In a dense model, work(n) is n. With experts it also counts the weights that further rows wake,
    so the first drafted tokens cost the most.
    """

    def __init__(self, row_cost: float, weights_read: Callable[[int], float] = lambda _: 1) -> None:
        """`row_cost` is a first guess. `weights_read` takes a number of rows."""

        @cache
        def work(rows: int) -> float:
            woken = weights_read(max(rows, 1)) / weights_read(1) - 1
            return rows + woken / (row_cost or 1)

        self.row_cost, self._work = row_cost, work
        self._highest_row_cost = max(row_cost, _HIGHEST_ROW_COST / (work(2) - work(1)))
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
        per_row = (seconds - last_seconds) / (self._work(rows) - self._work(last_rows))
        per_step = seconds - self._work(rows) * per_row
        self._samples.append(per_row / per_step if per_step > 0 else self._highest_row_cost)
        self.row_cost = min(max(median(self._samples), 0), self._highest_row_cost)

    def least_chance(self, requests: int) -> float:
        """Below this, a drafted token would lower the tokens per second of such a batch."""
        time = self._time(requests)
        per_token = (self._time(requests + LONGEST_DRAFT) - time) / LONGEST_DRAFT
        return _MARGIN * per_token * requests / time

    def rows_to_add(self, requests: int, chances: Sequence[float]) -> int:
        """`chances` are those of the drafted tokens, the highest first."""
        time = self._time(requests)
        best_rate, best_count = requests / time, 0
        tokens = float(requests)
        wait = time * self._lost_overlap  # The host must see a draft's result before it goes on.
        for count, chance in enumerate(chances, start=1):
            tokens += chance / _MARGIN
            rate = tokens / (self._time(requests + count) + wait)
            if rate > best_rate:
                best_rate, best_count = rate, count
        return best_count

    def _time(self, rows: int) -> float:
        return 1 + self.row_cost * self._work(rows)


def _kind_of(matched: int) -> int:
    return max(2, min(matched, CONTEXT_TOKENS)).bit_length() - 2
