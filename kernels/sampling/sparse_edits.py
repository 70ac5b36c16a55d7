"""Edits logits by the rules in edits.py, in numpy and PyTorch.

Penalties touch only the tokens that a sequence has, because a pass over the vocabulary is slow on
a CPU.
"""

import copy

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from klpm.kernels.arithmetic import Ints, ceil_div, ranges
from klpm.kernels.records import as_records
from klpm.kernels.sampling.edits import EDIT, MASK_BITS, NONE, Edits, TokenCounts


class SparseCounts:
    """One sorted list for all rows. A change makes new arrays, so a shallow copy is safe."""

    def __init__(self, vocab_size: int) -> None:
        self._vocab_size = vocab_size
        self._keys = np.empty(0, np.int64)
        """`row * vocab_size + token`"""
        self._times_in_reply = np.empty(0, np.int32)

    def fill(self, row: int, token_ids: Tensor, times_in_reply: Tensor) -> None:
        first_key = row * self._vocab_size
        start, end = self._keys.searchsorted([first_key, first_key + self._vocab_size])
        keys = token_ids.cpu().numpy().astype(np.int64) + first_key
        self._keys = np.concatenate([self._keys[:start], keys, self._keys[end:]])
        old, new = self._times_in_reply, times_in_reply.cpu().numpy()
        self._times_in_reply = np.concatenate([old[:start], new, old[end:]])

    def release(self, row: int) -> None:
        nothing = torch.empty(0, dtype=torch.int32)
        self.fill(row, nothing, nothing)

    def add(self, rows: Ints, token_ids: Ints) -> None:
        """Counts one more token of the reply in each of these rows, which must differ."""
        keys = np.sort(rows.astype(np.int64) * self._vocab_size + token_ids)
        indices = self._keys.searchsorted(keys)
        is_new = indices == self._keys.searchsorted(keys, side="right")
        self._keys = np.insert(self._keys, indices[is_new], keys[is_new])
        self._times_in_reply = np.insert(self._times_in_reply, indices[is_new], 0)
        self._times_in_reply[self._keys.searchsorted(keys)] += 1

    def read(self, rows: Ints) -> tuple[Ints, Ints, Ints]:
        """How many tokens each row has. Then those tokens end to end, and their times in reply."""
        first_keys = rows.astype(np.int64) * self._vocab_size
        starts = self._keys.searchsorted(first_keys)
        sizes = self._keys.searchsorted(first_keys + self._vocab_size) - starts
        indices = ranges(starts, sizes)
        return sizes, self._keys[indices] - first_keys.repeat(sizes), self._times_in_reply[indices]


def edit_logits(logits: Tensor, edits: Edits, counts: TokenCounts) -> None:
    assert isinstance(counts, SparseCounts)
    sequences = as_records(edits.sequences.cpu().numpy(), EDIT)
    penalized = sequences[sequences["counts_row"] != NONE]
    if len(penalized):
        _count_and_penalize(logits, penalized, edits.tokens.cpu().numpy(), counts)
    words = ceil_div(logits.shape[1], MASK_BITS)
    masks = edits.masks.cpu().numpy().reshape(-1, words)
    for sequence in sequences[sequences["first_mask"] != NONE]:
        for depth in range(sequence["rows"]):
            _mask(logits[int(sequence["first_row"]) + depth], masks[sequence["first_mask"] + depth])


def _count_and_penalize(
    logits: Tensor, sequences: np.ndarray, tokens: Ints, counts: SparseCounts
) -> None:
    for index in range(sequences["accepted"].max()):
        some = sequences[sequences["accepted"] > index]
        counts.add(some["counts_row"], tokens[some["first_token"] + index])
    _penalize(logits, sequences, counts, depth=0)
    with_drafts = copy.copy(counts)
    for depth in range(1, sequences["rows"].max()):
        some = sequences[sequences["rows"] > depth]
        with_drafts.add(
            some["counts_row"], tokens[some["first_token"] + some["accepted"] + depth - 1]
        )
        _penalize(logits, some, with_drafts, depth)


def _penalize(logits: Tensor, sequences: np.ndarray, counts: SparseCounts, depth: int) -> None:
    """Edits the row of each sequence that follows `depth` drafts."""
    sizes, token_ids, times = counts.read(sequences["counts_row"])
    rows = (sequences["first_row"].astype(np.int64) + depth).repeat(sizes)
    repetition = sequences["repetition"].repeat(sizes)
    loss = sequences["frequency"].repeat(sizes) * times.astype(np.float32)
    loss += sequences["presence"].repeat(sizes) * (times > 0)
    indices = torch.from_numpy(rows), torch.from_numpy(token_ids)
    seen = logits[indices].cpu().numpy()
    with np.errstate(over="ignore"):  # The row then fails when it is sampled.
        edited = np.where(seen > 0, seen / repetition, seen * repetition) - loss
    logits[indices] = torch.from_numpy(edited).to(logits.device)


def _mask(row: Tensor, mask: NDArray[np.int32]) -> None:
    banned = np.unpackbits((~mask).view(np.uint8), count=len(row), bitorder="little")
    row.masked_fill_(torch.from_numpy(banned.view(np.bool_)).to(row.device), -torch.inf)
