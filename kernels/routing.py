"""How a token picks its experts: the rule that the backends share. Needs no torch.

A router gives each expert a score. A token takes the `chosen` experts with the highest scores, and
of equal scores the lowest indices. A score that is NaN counts as minus infinity for that choice.
The experts' results are added, each times its weight. The weights are the softmax of the scores,
computed in float32.

Private: may change in any release.
"""

from dataclasses import dataclass

MOST_EXPERTS = 1024


@dataclass(frozen=True, kw_only=True)
class Routing:
    chosen: int
    renormalizes: bool = True
    """The softmax is over the chosen scores alone, so the weights add up to one. If not, it is over
    all scores."""
