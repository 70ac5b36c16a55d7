"""Log-probabilities, computed on the device and read when the step is committed."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from klpm.engine.outputs import TokenLogprob
from klpm.engine.runner.devices import Download
from klpm.engine.runner.inputs import upload

_LOWEST = -9999.0
"""Stands for minus infinity, which JSON lacks."""


def log_softmax(logits: Tensor) -> Tensor:
    return logits.log_softmax(-1).nan_to_num_(_LOWEST, neginf=_LOWEST)


class Ranked:
    """The log-probability of one token in each row, and the row's likeliest tokens."""

    def __init__(self, logprobs: Tensor, token_ids: Tensor, top: int, text_vocab_size: int) -> None:
        chosen = token_ids.long().clamp(min=0)[:, None]  # A row that failed has token -1.
        with_text = logprobs[:, :text_vocab_size]
        values, ids = with_text.topk(min(top, with_text.shape[1]))
        # Column 0 is the chosen token, and the likeliest ones follow.
        self._ids = Download(torch.cat([chosen, ids], 1))
        self._values = Download(torch.cat([logprobs.gather(1, chosen), values], 1))

    def result(self, tops: list[int]) -> list[TokenLogprob]:
        """`tops` says how many of the likeliest each row wants."""
        all_ids = self._ids.result().tolist()
        all_values = self._values.result().tolist()
        entries = []
        for ids, values, top in zip(all_ids, all_values, tops, strict=True):
            likeliest = dict(zip(ids[1 : top + 1], values[1 : top + 1], strict=True))
            entries.append(TokenLogprob(token_id=ids[0], logprob=values[0], top=likeliest))
        return entries


class WantedLabels(NamedTuple):
    request_id: int
    row: int
    token_ids: list[int]


class Labels:
    """The log-probabilities of listed tokens, for requests that score."""

    def __init__(self, logits: Tensor, wanted: Sequence[WantedLabels]) -> None:
        self._wanted = wanted
        rows = np.array([request.row for request in wanted])
        # Where each label lies once the wanted rows are put end to end.
        width = logits.shape[1]
        places = np.concatenate(
            [index * width + np.array(request.token_ids) for index, request in enumerate(wanted)]
        )
        device_rows, device_places = upload([rows, places], logits.device)
        logprobs = log_softmax(logits.index_select(0, device_rows))
        self._values = Download(logprobs.view(-1).index_select(0, device_places))

    def result(self) -> dict[int, list[float]]:
        """By request id."""
        values = iter(self._values.result().tolist())
        return {
            request.request_id: list(islice(values, len(request.token_ids)))
            for request in self._wanted
        }
