"""Edits (logits processors) that name their tokens: biases, bans and the end of thinking."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from klpm.engine.protocol import Sampling, ThinkingBudget
from klpm.engine.runner.inputs import upload
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step import Step


class _RowEdit(NamedTuple):
    """A value for each of some tokens, in one row of the logits."""

    row: int
    token_ids: NDArray[np.int32]
    values: NDArray[np.float32]


class ListedEdits:
    """Gathers a step's edits, so that the device gets a few kernels and not a few for each row."""

    def __init__(self) -> None:
        self.shifts: list[_RowEdit] = []
        """These are added to the logits."""
        self.allowed: list[_RowEdit] = []
        """All other tokens of these rows are banned. The values are unused."""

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


def _upload(edits: Sequence[_RowEdit], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the row, the token id and the value of each logit to edit."""
    rows = np.repeat([edit.row for edit in edits], [len(edit.token_ids) for edit in edits])
    token_ids = np.concatenate([edit.token_ids for edit in edits])
    # The floats travel as int32 words, so that everything fits in one copy.
    words = np.concatenate([edit.values for edit in edits]).view(np.int32)
    device_rows, device_token_ids, device_words = upload([rows, token_ids, words], device)
    return device_rows.long(), device_token_ids.long(), device_words.view(torch.float32)


class Thinking:
    """Finds where a reply's thinking budget runs out, so that its reasoning block is closed there.

    `_phase` follows the committed tokens alone, since a draft may be rejected.
    """

    def __init__(self, budget: ThinkingBudget, prompt_length: int) -> None:
        self.budget = budget
        self._last_position = prompt_length + budget.tokens - 1
        self._read = prompt_length
        self._inside = len(budget.opening_ids)
        self._phase = self._inside if budget.is_open else 0
        """How many tokens of the opening tag have just come, and one more after the closing tag."""

    def must_close(self, step: Step, request: Request, position: int) -> bool:
        """Whether the token at `position` has to be the closing tag."""
        if position < self._last_position or self._phase > self._inside:
            return False
        committed = min(position, len(request.tokens) - 1)  # The last is the step's placeholder.
        self._phase = self._phase_after(request.tokens[self._read : committed])
        self._read = committed
        drafted = step.draft_of(request)[: position - committed]
        return self._phase_after(drafted) == self._inside

    def _phase_after(self, tokens: Iterable[int]) -> int:
        phase, opening = self._phase, self.budget.opening_ids
        for token in tokens:
            if phase < self._inside:
                phase = phase + 1 if token == opening[phase] else int(token == opening[0])
            elif phase == self._inside and token == self.budget.closing_id:
                phase += 1
        return phase
