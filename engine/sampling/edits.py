"""What requests do to their logits before a token is picked: penalties, biases and masks."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from llguidance import LLMatcher
from numpy.typing import NDArray
from torch import Tensor

from klpm.engine.errors import InvalidRequestError
from klpm.engine.protocol import Sampling
from klpm.engine.runner.inputs import upload
from klpm.engine.scheduling.request import Request

_Listed = tuple[int, NDArray[np.int32], NDArray[np.float32]]
"""A row, some of its token ids, and a value for each."""


class EditBatch:
    """Gathers a step's edits, so that the device gets a few kernels and not a few for each row."""

    def __init__(self) -> None:
        self.penalties: list[_Listed] = []
        self.shifts: list[_Listed] = []
        self.masks: list[tuple[int, NDArray[np.bool_]]] = []

    def shift(self, row: int, amounts: Mapping[int, float]) -> None:
        if amounts:
            ids, values = np.fromiter(amounts, np.int32), np.fromiter(amounts.values(), np.float32)
            self.shifts.append((row, ids, values))

    def apply(self, logits: Tensor) -> None:
        if self.penalties:
            where, penalty = _upload(self.penalties, logits.device)
            seen = logits[where]
            logits[where] = torch.where(seen > 0, seen / penalty, seen * penalty)
        if self.shifts:
            logits.index_put_(*_upload(self.shifts, logits.device), accumulate=True)
        for row, banned in self.masks:
            mask = torch.from_numpy(banned[: logits.shape[1]]).to(logits.device)
            logits[row, : len(mask)].masked_fill_(mask, -torch.inf)


class Edits:
    """One request's. A step costs as much as the sequence has distinct tokens."""

    def __init__(self, sampling: Sampling, matcher: LLMatcher | None) -> None:
        self._sampling, self._matcher = sampling, matcher
        self._penalizes_reply = bool(sampling.presence_penalty or sampling.frequency_penalty)
        self._penalizes_all = sampling.repetition_penalty != 1
        self.reads_tokens = self._penalizes_reply or self._penalizes_all or matcher is not None
        """Then the last token must have reached the host before the next is sampled."""
        self._seen = np.empty(0, np.int32)
        self._reply_counts: Counter[int] = Counter()

    def __bool__(self) -> bool:
        return self.reads_tokens or bool(self._sampling.logit_bias or self._sampling.min_tokens)

    def add_to(self, batch: EditBatch, row: int, request: Request, position: int) -> None:
        """For the token at `position`. Call it once for each position."""
        sampling, is_first = self._sampling, position == request.prompt_length
        last = request.tokens[position - 1]
        if self._penalizes_all:
            if is_first:
                self._seen = np.unique(np.array(request.tokens[:position], np.int32))
            elif last not in self._seen:
                self._seen = np.append(self._seen, np.int32(last))
            penalties = np.full(len(self._seen), sampling.repetition_penalty, np.float32)
            batch.penalties.append((row, self._seen, penalties))
        if self._penalizes_reply and not is_first:
            self._reply_counts[last] += 1
            counts = np.fromiter(self._reply_counts.values(), np.float32)
            penalties = -sampling.presence_penalty - sampling.frequency_penalty * counts
            batch.shifts.append((row, np.fromiter(self._reply_counts, np.int32), penalties))
        batch.shift(row, sampling.logit_bias)
        if position < request.prompt_length + sampling.min_tokens:
            batch.shift(row, dict.fromkeys(request.stop_token_ids, -np.inf))
        if self._matcher is not None:
            if not is_first:
                self._matcher.consume_token(last)
            batch.masks.append((row, _banned(self._matcher, request.stop_token_ids)))


def _banned(matcher: LLMatcher, stop_token_ids: frozenset[int]) -> NDArray[np.bool_]:
    banned = np.frombuffer(matcher.compute_logit_bias(), np.uint8) == 0
    if matcher.is_error():
        reason = matcher.get_error().splitlines()[0][:300]
        raise InvalidRequestError(f"the schema cannot be enforced: {reason}")
    if not matcher.is_accepting():  # A stop token there would end an unfinished value.
        banned[[token for token in stop_token_ids if token < len(banned)]] = True
    if banned.all():
        raise InvalidRequestError("the schema and stop_token_ids leave no token to pick")
    return banned


def _upload(lists: Sequence[_Listed], device: torch.device) -> tuple[tuple[Tensor, Tensor], Tensor]:
    rows, ids, values = zip(*lists, strict=True)
    flat = np.repeat(rows, [len(own) for own in ids]), np.concatenate(ids)
    row_of, id_of, words = upload([*flat, np.concatenate(values).view(np.int32)], device)
    return (row_of.long(), id_of.long()), words.view(torch.float32)
