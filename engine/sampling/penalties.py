"""Keeps the device's token counts up to date for the requests that have penalties."""

from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from klpm.engine.protocol import Sampling
from klpm.engine.runner.inputs import upload
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step import Step
from klpm.kernels.interface import Backend
from klpm.kernels.records import as_records, as_words, make_records
from klpm.kernels.sampling.edits import EDIT, NONE


class _Batch(NamedTuple):
    """What is worked out again only when the step's requests change."""

    requests: list[Request]
    count_rows: NDArray[np.intp]
    one_token_each: np.ndarray
    """The `EDIT` records for a step in which each request has one new token."""


class Penalties:
    """Gives each penalized request a row of `counts`, which has as many rows as a step can have.

    A row counts only committed tokens, so it can always be rebuilt from the request. A request
    that is not in a step may therefore lose its row, and is counted again when it comes back.
    """

    def __init__(self, backend: Backend, num_rows: int, vocab_size: int) -> None:
        self._device, self._vocab_size = backend.config.device, vocab_size
        self.counts = backend.new_token_counts(num_rows, vocab_size)
        self._settings: dict[int, Sampling] = {}
        self._count_rows: dict[int, int] = {}
        """By request id."""
        self._num_rows, self._free = num_rows, list(range(num_rows))
        # These two go by row of `counts`. A spare last element takes the index NONE, which is -1.
        self._counted = np.zeros(num_rows + 1, np.int32)
        """How many of the request's tokens the row has counted."""
        self._records = unpenalized(num_rows + 1)
        self._batch: _Batch | None = None
        self._next_positions = b""
        """The batch's positions after one more token each. As bytes, which compare fastest."""

    def __bool__(self) -> bool:
        return bool(self._settings)

    def add(self, request_id: int, sampling: Sampling) -> None:
        penalizes_reply = sampling.presence_penalty or sampling.frequency_penalty
        if penalizes_reply or sampling.repetition_penalty != 1:
            self._settings[request_id] = sampling

    def drop(self, request_id: int) -> None:
        self._settings.pop(request_id, None)
        if request_id in self._count_rows:
            self._release(request_id)

    def drop_all(self) -> None:
        """Frees every row, even those that an interrupted step left half assigned."""
        self._settings.clear()
        self._count_rows.clear()
        self._batch = None
        self._free = list(range(self._num_rows))
        for row in self._free:
            self.counts.release(row)

    def catch_up(self, step: Step, positions: NDArray[np.int32]) -> tuple[np.ndarray, np.ndarray]:
        """Returns an `EDIT` for each request, and the new tokens that those refer to.

        The tokens are taken as counted from now on, so the caller must pass both to the backend.
        """
        if not step.drafts:
            return self._catch_up(step.sampled, step.sampled_positions, positions)
        positions = positions[[draft.first_row for draft in step.drafts]]
        requests = [draft.request for draft in step.drafts]
        records, accepted = self._catch_up(requests, positions.tolist(), positions)
        tokens: list[int] = []
        for record, draft in zip(records, step.drafts, strict=True):
            start = record["first_token"]
            record["first_token"] = len(tokens)
            record["first_row"], record["rows"] = draft.first_row, 1 + len(draft.tokens)
            tokens += [*accepted[start : start + record["accepted"]].tolist(), *draft.tokens]
        return records, np.array(tokens, np.int32)

    def _catch_up(
        self, requests: list[Request], ends: list[int], positions: NDArray[np.int32]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`ends` is `positions` as a list. Hot in a decode step, so no call is made per request."""
        batch = self._batch
        if batch and batch.requests == requests and positions.tobytes() == self._next_positions:
            records = _copy_of(batch.one_token_each)
            pairs = zip(requests, ends, strict=True)
            tokens = array("i", [request.tokens[end - 1] for request, end in pairs]).tobytes()
        else:
            batch = self._batch = self._new_batch(requests, ends)
            starts = np.where(batch.count_rows == NONE, positions, self._counted[batch.count_rows])
            accepted = positions - starts
            records = _copy_of(batch.one_token_each)
            records["first_token"] = accepted.cumsum() - accepted
            records["accepted"] = accepted
            spans = zip(requests, starts.tolist(), ends, strict=True)
            tokens = b"".join([request.tokens[start:end] for request, start, end in spans])
        self._counted[batch.count_rows] = positions
        self._next_positions = (positions + 1).tobytes()
        return records, np.frombuffer(tokens, np.int32)

    def _new_batch(self, requests: list[Request], positions: list[int]) -> _Batch:
        if len(self._count_rows) < len(self._settings):
            self._assign_rows(requests, positions)
        row_of = self._count_rows.get
        count_rows = np.array([row_of(request.id, NONE) for request in requests], np.intp)
        records = self._records.take(count_rows)
        records["first_row"] = records["first_token"] = np.arange(len(requests))
        records["accepted"] = 1
        return _Batch(requests, count_rows, records)

    def _assign_rows(self, requests: list[Request], positions: list[int]) -> None:
        newcomers = [
            (request, position)
            for request, position in zip(requests, positions, strict=True)
            if request.id not in self._count_rows and request.id in self._settings
        ]
        missing = len(newcomers) - len(self._free)
        if missing > 0:
            absent = self._count_rows.keys() - {request.id for request in requests}
            for request_id in sorted(absent)[:missing]:
                self._release(request_id)
        for request, position in newcomers:
            self._assign_row(request, position)

    def _assign_row(self, request: Request, position: int) -> None:
        sampling = self._settings[request.id]
        row = self._count_rows[request.id] = self._free.pop()
        self._counted[row] = position
        record = self._records[row]
        record["counts_row"] = row
        record["repetition"] = sampling.repetition_penalty
        record["presence"] = sampling.presence_penalty
        record["frequency"] = sampling.frequency_penalty

        tokens = np.array(request.tokens[:position], np.int32)
        reply = tokens[request.prompt_length :]
        # Only the repetition penalty looks at the prompt.
        token_ids = np.unique(reply if sampling.repetition_penalty == 1 else tokens)
        token_ids = token_ids[token_ids < self._vocab_size]  # A prompt may have ids with no text.
        times_in_reply = np.bincount(token_ids.searchsorted(reply), minlength=len(token_ids))
        self.counts.fill(row, *upload([token_ids, times_in_reply], self._device))

    def _release(self, request_id: int) -> None:
        row = self._count_rows.pop(request_id)
        self.counts.release(row)
        self._free.append(row)
        self._batch = None


def _copy_of(records: np.ndarray) -> np.ndarray:
    """Copies records as plain words, since numpy would copy them field by field."""
    return as_records(as_words(records).copy(), EDIT)


def unpenalized(rows: int) -> np.ndarray:
    """Returns an `EDIT` that changes nothing for each of `rows` rows."""
    return make_records(
        EDIT,
        rows,
        first_row=np.arange(rows),
        rows=1,
        counts_row=NONE,
        first_token=0,
        accepted=0,
        first_mask=NONE,
        repetition=1,
        presence=0,
        frequency=0,
    )
