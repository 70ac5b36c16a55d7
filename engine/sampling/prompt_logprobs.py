"""Ranks the rows of a step's logits that predict the tokens of a prompt."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from klpm.engine.outputs import TokenLogprob
from klpm.engine.runner.inputs import upload
from klpm.engine.sampling.logprobs import Ranked, log_softmax
from klpm.engine.scheduling.step import Step


class RankedPrompt(NamedTuple):
    """The logprobs of some consecutive tokens of one prompt."""

    request_id: int
    positions: range
    top: int
    ranked: Ranked

    def result(self) -> dict[int, TokenLogprob]:
        """By position."""
        entries = self.ranked.result([self.top] * len(self.positions))
        return dict(zip(self.positions, entries, strict=True))


def rank_prompts(
    step: Step, logits: Iterable[Tensor], top_of: Callable[[int], int], vocab_size: int
) -> tuple[list[RankedPrompt], list[Tensor]]:
    """Also returns copies of the other rows, which are sampled from.

    `top_of` takes a request's id, and says how many of the likeliest tokens it wants.
    """
    prompts, sampled_slices = [], []
    slice_start = 0
    for part in logits:
        slice_end = slice_start + len(part)
        is_sampled = np.ones(len(part), bool)
        for request, first_row, positions in step.scored_prompts:
            # The prompt's rows that lie in this slice, counted among all rows of the step.
            start = max(first_row, slice_start)
            end = min(first_row + len(positions), slice_end)
            if start >= end:
                continue
            rows = slice(start - slice_start, end - slice_start)
            is_sampled[rows] = False
            predicted = positions[start - first_row : end - first_row]
            token_ids = np.array(request.tokens[predicted.start : predicted.stop])
            (targets,) = upload([token_ids], part.device)
            top = top_of(request.id)
            ranked = Ranked(log_softmax(part[rows]), targets, top, vocab_size)
            prompts.append(RankedPrompt(request.id, predicted, top, ranked))
        (sampled_rows,) = upload([np.flatnonzero(is_sampled)], part.device)
        sampled_slices.append(part.index_select(0, sampled_rows))
        slice_start = slice_end
    return prompts, sampled_slices
