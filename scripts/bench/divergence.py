"""How far one model's next-token distributions are from a baseline's."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from klpm.scripts.bench.saved_logits import CLIP_DEPTH


@dataclass(frozen=True, kw_only=True)
class Summary:
    mean_kl: float
    standard_error: float
    p99_kl: float
    top_1_agreement: float
    perplexity: float
    baseline_perplexity: float


@dataclass
class Divergence:
    """Each list has a value for every position so far. All inputs are rows of log-probabilities."""

    kl: list[float] = field(default_factory=list)
    same_top: list[bool] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    baseline_losses: list[float] = field(default_factory=list)

    def add(self, baseline: Tensor, other: Tensor, targets: Tensor) -> None:
        self.kl += (baseline.exp() * (baseline - other)).sum(1).tolist()
        self._add_predictions(baseline, other, targets)

    def add_clipped(self, baseline: Tensor, other: Tensor, targets: Tensor, kept: Tensor) -> None:
        """Uses only what a saved file still tells, so that a model that is not saved has no edge.

        The divergence is between the two distributions given that the token is a `kept` one.
        The loss of a token is clipped as it is in the file.
        """
        expected = baseline.masked_fill(~kept, -torch.inf).log_softmax(1)
        actual = other.masked_fill(~kept, -torch.inf).log_softmax(1)
        self.kl += (expected.exp() * (expected - actual)).masked_fill(~kept, 0).sum(1).tolist()
        self._add_predictions(_clip(baseline), _clip(other), targets)

    def summary(self) -> Summary:
        return Summary(
            mean_kl=float(np.mean(self.kl)),
            standard_error=standard_error(np.array(self.kl)),
            p99_kl=float(np.percentile(self.kl, 99)),
            top_1_agreement=float(np.mean(self.same_top)),
            perplexity=float(np.exp(np.mean(self.losses))),
            baseline_perplexity=float(np.exp(np.mean(self.baseline_losses))),
        )

    def _add_predictions(self, baseline: Tensor, other: Tensor, targets: Tensor) -> None:
        rows = torch.arange(len(targets))
        self.same_top += (baseline.argmax(1) == other.argmax(1)).tolist()
        self.losses += (-other[rows, targets]).tolist()
        self.baseline_losses += (-baseline[rows, targets]).tolist()


def standard_error(values: np.ndarray) -> float:
    """Of the mean. Like llama-perplexity, it takes the positions as independent."""
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _clip(log_probs: Tensor) -> Tensor:
    return log_probs.maximum(log_probs.amax(1, keepdim=True) - CLIP_DEPTH)
