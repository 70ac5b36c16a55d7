"""Log-probabilities, computed on the device and read when the step is committed."""

from collections.abc import Mapping
from itertools import islice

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
        chosen = token_ids.long().clamp(min=0)[:, None]
        with_text = logprobs[:, :text_vocab_size]
        values, ids = with_text.topk(min(top, with_text.shape[1]))
        self._ids = Download(torch.cat([chosen, ids], 1))
        self._values = Download(torch.cat([logprobs.gather(1, chosen), values], 1))

    def result(self, tops: list[int]) -> list[TokenLogprob]:
        """`tops` says how many of the likeliest each row wants."""
        rows = zip(self._ids.result().tolist(), self._values.result().tolist(), tops, strict=True)
        return [
            TokenLogprob(ids[0], values[0], dict(zip(ids[1 : top + 1], values[1:], strict=False)))
            for ids, values, top in rows
        ]


class Labels:
    """The log-probabilities of listed tokens, for requests that score."""

    def __init__(self, logits: Tensor, wanted: Mapping[int, tuple[int, list[int]]]) -> None:
        """`wanted` has each request's row and token ids."""
        self._counts = {key: len(ids) for key, (_, ids) in wanted.items()}
        rows, ids = zip(*wanted.values(), strict=True)
        flat = np.concatenate(
            [index * logits.shape[1] + np.array(own) for index, own in enumerate(ids)]
        )
        on_device = upload([np.array(rows), flat], logits.device)
        logprobs = log_softmax(logits.index_select(0, on_device[0]))
        self._values = Download(logprobs.view(-1).index_select(0, on_device[1]))

    def result(self) -> dict[int, list[float]]:
        values = iter(self._values.result().tolist())
        return {key: list(islice(values, count)) for key, count in self._counts.items()}
