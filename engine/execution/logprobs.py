"""Log-probabilities, computed on the device and read when the step is committed."""

import torch
from torch import Tensor

from klpm.engine.execution.devices import Download
from klpm.engine.outputs import TokenLogprob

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
