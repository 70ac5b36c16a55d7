"""How likely a request's guesses are to be right, by how long their match is."""

from collections.abc import Sequence

from klpm.engine.speculation.history import CONTEXT_TOKENS, NO_GUESS, Guess

_FIRST_ODDS = (0.2, 0.4, 0.65, 0.85)
"""For matches of 2 or 3 tokens, 4 to 7, 8 to 15, and more, until the request shows its own."""
_WEIGHT_OF_FIRST_ODDS = 3
_KEPT_PER_TOKEN = 0.97


class Odds:
    """It learns from every guess, also from those that were not worth sending as drafts."""

    def __init__(self) -> None:
        self._right = [0.0] * len(_FIRST_ODDS)
        self._tried = [0.0] * len(_FIRST_ODDS)
        self._guess, self._position = NO_GUESS, 0

    def expect(self, guess: Guess, position: int) -> list[float]:
        """For each token of a guess at `position`, the chance that it and all before are right."""
        self._guess, self._position = guess, position
        chances, chance = [], 1.0
        for matched in range(guess.matched, guess.matched + len(guess.tokens)):
            kind = _kind_of(matched)
            right = self._right[kind] + _WEIGHT_OF_FIRST_ODDS * _FIRST_ODDS[kind]
            chance *= right / (self._tried[kind] + _WEIGHT_OF_FIRST_ODDS)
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


def _kind_of(matched: int) -> int:
    return max(2, min(matched, CONTEXT_TOKENS)).bit_length() - 2
