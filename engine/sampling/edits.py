"""What requests do to their logits before a token is picked: penalties, biases and masks."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from llguidance import LLMatcher
from numpy.typing import NDArray
from torch import Tensor

from klpm.engine.errors import InvalidRequestError
from klpm.engine.protocol import Sampling
from klpm.engine.runner.inputs import upload
from klpm.engine.scheduling.request import Request

_MAX_REASON_LENGTH = 300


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


class EditBatch:
    """Gathers a step's edits, so that the device gets a few kernels and not a few for each row."""

    def __init__(self) -> None:
        self.penalties: list[_RowEdit] = []
        """These divide a positive logit, and multiply a negative one."""
        self.shifts: list[_RowEdit] = []
        """These are added to the logits."""
        self.masks: dict[int, NDArray[np.bool_]] = {}
        """By row: which tokens a grammar bans."""
        self.allowed: list[_RowEdit] = []
        """All other tokens of these rows are banned. The values mean nothing."""

    def shift(self, row: int, amounts: Mapping[int, float]) -> None:
        if amounts:
            token_ids = np.fromiter(amounts, np.int32)
            values = np.fromiter(amounts.values(), np.float32)
            self.shifts.append(_RowEdit(row, token_ids, values))

    def apply(self, logits: Tensor) -> None:
        if self.penalties:
            rows, token_ids, penalty = _upload(self.penalties, logits.device)
            seen = logits[rows, token_ids]
            logits[rows, token_ids] = torch.where(seen > 0, seen / penalty, seen * penalty)
        if self.shifts:
            rows, token_ids, amounts = _upload(self.shifts, logits.device)
            logits.index_put_((rows, token_ids), amounts, accumulate=True)
        if self.allowed:
            rows, token_ids, _ = _upload(self.allowed, logits.device)
            kept = logits[rows, token_ids]
            for edit in self.allowed:
                logits[edit.row].fill_(-torch.inf)
            logits[rows, token_ids] = kept
        for row, banned in self.masks.items():
            mask = torch.from_numpy(banned[: logits.shape[1]]).to(logits.device)
            logits[row, : len(mask)].masked_fill_(mask, -torch.inf)


class Edits:
    """One request's edits. Their cost in a step grows with the sequence's distinct tokens."""

    def __init__(self, sampling: Sampling, matcher: LLMatcher | None) -> None:
        self._sampling, self._matcher = sampling, matcher
        self._penalizes_reply = bool(sampling.presence_penalty or sampling.frequency_penalty)
        self._penalizes_all = sampling.repetition_penalty != 1
        self.reads_tokens = self._penalizes_reply or self._penalizes_all or matcher is not None
        """If so, the last token must have reached the host before the next is sampled."""
        self._allowed = np.frombuffer(sampling.allowed_token_ids, np.int32)
        self._seen = np.empty(0, np.int32)
        self._reply_counts: Counter[int] = Counter()

    @property
    def changes_logits(self) -> bool:
        sampling = self._sampling
        has_fixed_edits = sampling.logit_bias or sampling.min_tokens or sampling.allowed_token_ids
        return self.reads_tokens or bool(has_fixed_edits)

    def add_to(self, batch: EditBatch, row: int, request: Request, position: int) -> None:
        """Adds the edits for the token at `position`. Call it once for each position."""
        sampling = self._sampling
        is_first = position == request.prompt_length
        last = request.tokens[position - 1]
        if self._penalizes_all:
            if is_first:
                self._seen = np.unique(np.array(request.tokens[:position], np.int32))
            elif last not in self._seen:
                self._seen = np.append(self._seen, np.int32(last))
            penalties = np.full(len(self._seen), sampling.repetition_penalty, np.float32)
            batch.penalties.append(_RowEdit(row, self._seen, penalties))
        if self._penalizes_reply and not is_first:
            self._reply_counts[last] += 1
            counts = np.fromiter(self._reply_counts.values(), np.float32)
            penalties = -sampling.presence_penalty - sampling.frequency_penalty * counts
            token_ids = np.fromiter(self._reply_counts, np.int32)
            batch.shifts.append(_RowEdit(row, token_ids, penalties))
        batch.shift(row, sampling.logit_bias)
        if position < request.prompt_length + sampling.min_tokens:
            batch.shift(row, dict.fromkeys(request.stop_token_ids, -np.inf))
        if len(self._allowed):
            unused = np.zeros(len(self._allowed), np.float32)
            batch.allowed.append(_RowEdit(row, self._allowed, unused))
        if self._matcher is not None:
            if not is_first:
                self._matcher.consume_token(last)
            batch.masks[row] = _banned(self._matcher, request.stop_token_ids)


def _banned(matcher: LLMatcher, stop_token_ids: frozenset[int]) -> NDArray[np.bool_]:
    banned = np.frombuffer(matcher.compute_logit_bias(), np.uint8) == 0
    if matcher.is_error():
        reason = matcher.get_error().splitlines()[0][:_MAX_REASON_LENGTH]
        raise InvalidRequestError(f"the schema cannot be enforced: {reason}")
    if not matcher.is_accepting():  # A stop token there would end an unfinished value.
        banned[[token for token in stop_token_ids if token < len(banned)]] = True
    if banned.all():
        raise InvalidRequestError("the schema and stop_token_ids leave no token to pick")
    return banned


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
