"""Log-probabilities of replies, prompts and labels.

They are computed on the device, and read when the step is committed.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from klpm.engine.limits import MAX_TOP_LOGPROBS
from klpm.engine.outputs import TokenLogprob
from klpm.engine.runner.devices import Download
from klpm.engine.runner.inputs import upload
from klpm.engine.scheduling.step import Step

_LOWEST = -9999.0
"""Stands for minus infinity, which JSON lacks."""


def log_softmax(logits: Tensor) -> Tensor:
    return logits.log_softmax(-1).nan_to_num_(_LOWEST, neginf=_LOWEST)


class TopLogprobs:
    """The log-probability of one token in each row, and the row's likeliest tokens."""

    def __init__(
        self, logprobs: Tensor, token_ids: Tensor, tops: list[int], text_vocab_size: int
    ) -> None:
        """`tops` says how many of the likeliest tokens each row wants."""
        self._tops = tops
        chosen = token_ids.long().clamp(min=0)[:, None]  # A row that failed has token -1.
        with_text = logprobs[:, :text_vocab_size]
        # The order of ties depends on how many are asked for, so other rows must not decide that.
        count = MAX_TOP_LOGPROBS if any(tops) else 0
        values, ids = with_text.topk(min(count, with_text.shape[1]))
        # Column 0 is the chosen token, and the likeliest ones follow.
        self._ids = Download(torch.cat([chosen, ids], 1))
        self._values = Download(torch.cat([logprobs.gather(1, chosen), values], 1))

    def result(self) -> list[TokenLogprob]:
        all_ids = self._ids.result().tolist()
        all_values = self._values.result().tolist()
        entries = []
        for ids, values, top in zip(all_ids, all_values, self._tops, strict=True):
            likeliest = dict(zip(ids[1 : top + 1], values[1 : top + 1], strict=True))
            entries.append(TokenLogprob(token_id=ids[0], logprob=values[0], top=likeliest))
        return entries


class ReplyLogprobs(NamedTuple):
    """The logprobs of sampled tokens, for the requests that want them."""

    request_ids: list[int]
    rows: TopLogprobs

    def result(self) -> dict[int, deque[TokenLogprob]]:
        """By request id. A request with a draft has several rows."""
        by_request: dict[int, deque[TokenLogprob]] = defaultdict(deque)
        for request_id, entry in zip(self.request_ids, self.rows.result(), strict=True):
            by_request[request_id].append(entry)
        return by_request


class PromptLogprobs(NamedTuple):
    """The logprobs of some consecutive tokens of one prompt."""

    request_id: int
    positions: range
    rows: TopLogprobs

    def result(self) -> dict[int, TokenLogprob]:
        """By position."""
        return dict(zip(self.positions, self.rows.result(), strict=True))


def score_prompts(
    step: Step, logits: Iterable[Tensor], top_of: Callable[[int], int], vocab_size: int
) -> tuple[list[PromptLogprobs], list[Tensor]]:
    """Returns the prompts' logprobs, and copies of the other rows, which are sampled from.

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
            tops = [top_of(request.id)] * len(predicted)
            logprobs = TopLogprobs(log_softmax(part[rows]), targets, tops, vocab_size)
            prompts.append(PromptLogprobs(request.id, predicted, logprobs))
        (sampled_rows,) = upload([np.flatnonzero(is_sampled)], part.device)
        sampled_slices.append(part.index_select(0, sampled_rows))
        slice_start = slice_end
    return prompts, sampled_slices


class WantedLabels(NamedTuple):
    request_id: int
    row: int
    token_ids: list[int]


class LabelLogprobs:
    """The log-probabilities of a classifier's label tokens, for requests that score."""

    def __init__(self, logits: Tensor, wanted: Sequence[WantedLabels]) -> None:
        self._wanted = wanted
        rows = np.array([request.row for request in wanted])
        # Where each label lies once the wanted rows are put end to end.
        width = logits.shape[1]
        offsets = np.concatenate(
            [index * width + np.array(request.token_ids) for index, request in enumerate(wanted)]
        )
        device_rows, device_offsets = upload([rows, offsets], logits.device)
        logprobs = log_softmax(logits.index_select(0, device_rows))
        self._values = Download(logprobs.view(-1).index_select(0, device_offsets))

    def result(self) -> dict[int, list[float]]:
        """By request id."""
        values = iter(self._values.result().tolist())
        return {
            request.request_id: list(islice(values, len(request.token_ids)))
            for request in self._wanted
        }
