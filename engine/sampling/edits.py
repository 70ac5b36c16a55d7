"""Edits of listed tokens' logits that do not depend on the reply: biases and bans."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from klpm.engine.protocol import Sampling
from klpm.engine.runner.inputs import upload
from klpm.engine.scheduling.request import Request


class _RowEdit(NamedTuple):
    """A value for each of some tokens, in one row of the logits."""

    row: int
    token_ids: NDArray[np.int32]
    values: NDArray[np.float32]


class _DeviceEdits(NamedTuple):
    """Many `_RowEdit`s end to end, with one element in each tensor for each logit to edit."""

    rows: Tensor
    token_ids: Tensor
    values: Tensor


class ListedEdits:
    """Gathers a step's edits, so that the device gets a few kernels and not a few for each row."""

    def __init__(self) -> None:
        self.shifts: list[_RowEdit] = []
        """These are added to the logits."""
        self.allowed: list[_RowEdit] = []
        """All other tokens of these rows are banned. The values mean nothing."""

    def add(self, row: int, sampling: Sampling, request: Request, position: int) -> None:
        """Adds a request's edits for the token at `position`."""
        self._shift(row, sampling.logit_bias)
        if position < request.prompt_length + sampling.min_tokens:
            self._shift(row, dict.fromkeys(request.stop_token_ids, -np.inf))
        if sampling.allowed_token_ids:
            self.allow_only(row, np.frombuffer(sampling.allowed_token_ids, np.int32))

    def allow_only(self, row: int, token_ids: NDArray[np.int32]) -> None:
        self.allowed.append(_RowEdit(row, token_ids, np.zeros(len(token_ids), np.float32)))

    def apply(self, logits: Tensor) -> None:
        if self.shifts:
            rows, token_ids, amounts = _upload(self.shifts, logits.device)
            logits.index_put_((rows, token_ids), amounts, accumulate=True)
        if self.allowed:
            rows, token_ids, _ = _upload(self.allowed, logits.device)
            kept = logits[rows, token_ids]
            for edit in self.allowed:
                logits[edit.row].fill_(-torch.inf)
            logits[rows, token_ids] = kept

    def _shift(self, row: int, amounts: Mapping[int, float]) -> None:
        if amounts:
            token_ids = np.fromiter(amounts, np.int32)
            values = np.fromiter(amounts.values(), np.float32)
            self.shifts.append(_RowEdit(row, token_ids, values))


def has_listed_edits(sampling: Sampling) -> bool:
    return bool(sampling.logit_bias or sampling.min_tokens or sampling.allowed_token_ids)


def _upload(edits: Sequence[_RowEdit], device: torch.device) -> _DeviceEdits:
    rows = np.repeat([edit.row for edit in edits], [len(edit.token_ids) for edit in edits])
    token_ids = np.concatenate([edit.token_ids for edit in edits])
    # The floats travel as int32 words, so that everything fits in one copy.
    words = np.concatenate([edit.values for edit in edits]).view(np.int32)
    device_rows, device_token_ids, device_words = upload([rows, token_ids, words], device)
    return _DeviceEdits(
        rows=device_rows.long(),
        token_ids=device_token_ids.long(),
        values=device_words.view(torch.float32),
    )
