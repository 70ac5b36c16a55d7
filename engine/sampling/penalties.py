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


class _Next(NamedTuple):
    """Each request of a step once, with the position of its next token."""

    sampled: list[Request]
    sampled_positions: list[int]


class _Rows(NamedTuple):
    """What is worked out anew only when the batch changes."""

    requests: list[Request]
    slots: NDArray[np.intp]
    one_token_each: np.ndarray
    """The `EDIT` records for a step in which each request has one new token."""


class Penalties:
    """A request's counts lie in a slot, and there is a slot for each row that a step can have.

    The counts only ever catch up with the request's committed tokens. So a request that is not in
    a step may lose its slot, whatever the reason, and is counted anew when it comes back.
    """

    def __init__(self, backend: Backend, slots: int, vocab_size: int) -> None:
        self._device, self._vocab_size = backend.config.device, vocab_size
        self.counts = backend.new_token_counts(slots, vocab_size)
        self._settings: dict[int, Sampling] = {}
        self._slots: dict[int, int] = {}
        """By request id."""
        self._slot_count, self._free = slots, list(range(slots))
        # These two go by slot. They have one more element, which is where NONE leads as an index.
        self._counted = np.zeros(slots + 1, np.int32)
        """How many of the request's tokens the slot has seen."""
        self._records = unpenalized(slots + 1)
        self._rows: _Rows | None = None
        self._next_positions = b""
        """Of `_rows`, if each request gets one more token. As bytes, which compare fastest."""

    def __bool__(self) -> bool:
        return bool(self._settings)

    def add(self, request_id: int, sampling: Sampling) -> None:
        penalizes_reply = sampling.presence_penalty or sampling.frequency_penalty
        if penalizes_reply or sampling.repetition_penalty != 1:
            self._settings[request_id] = sampling

    def drop(self, request_id: int) -> None:
        self._settings.pop(request_id, None)
        if request_id in self._slots:
            self._release(request_id)

    def drop_all(self) -> None:
        """Also mends whatever an interrupted step left half done."""
        self._settings.clear()
        self._slots.clear()
        self._rows = None
        self._free = list(range(self._slot_count))
        for slot in self._free:
            self.counts.release(slot)

    def catch_up(self, step: Step, positions: NDArray[np.int32]) -> tuple[np.ndarray, np.ndarray]:
        """An `EDIT` for each request, and the tokens that they name. The backend must get them."""
        if not step.drafts:
            return self._catch_up(_Next(step.sampled, step.sampled_positions), positions)
        first_rows = [draft.first_row for draft in step.drafts]
        positions = positions[first_rows]
        first = _Next([draft.request for draft in step.drafts], positions.tolist())
        records, accepted = self._catch_up(first, positions)
        tokens: list[int] = []
        for record, draft in zip(records, step.drafts, strict=True):
            start = record["first_token"]
            record["first_token"] = len(tokens)
            record["first_row"], record["rows"] = draft.first_row, 1 + len(draft.tokens)
            tokens += [*accepted[start : start + record["accepted"]].tolist(), *draft.tokens]
        return records, np.array(tokens, np.int32)

    def _catch_up(self, step: _Next, positions: NDArray[np.int32]) -> tuple[np.ndarray, np.ndarray]:
        """This is hot in a decode step, so it makes no call per request."""
        rows = self._rows
        if rows and rows.requests == step.sampled and positions.tobytes() == self._next_positions:
            records = _copy_of(rows.one_token_each)
            places = zip(step.sampled, step.sampled_positions, strict=True)
            tokens = array("i", [request.tokens[end - 1] for request, end in places]).tobytes()
        else:
            rows = self._rows = self._find_rows(step)
            starts = np.where(rows.slots == NONE, positions, self._counted[rows.slots])
            accepted = positions - starts
            records = _copy_of(rows.one_token_each)
            records["first_token"] = accepted.cumsum() - accepted
            records["accepted"] = accepted
            spans = zip(step.sampled, starts.tolist(), step.sampled_positions, strict=True)
            tokens = b"".join([request.tokens[start:end] for request, start, end in spans])
        self._counted[rows.slots] = positions
        self._next_positions = (positions + 1).tobytes()
        return records, np.frombuffer(tokens, np.int32)

    def _find_rows(self, step: _Next) -> _Rows:
        if len(self._slots) < len(self._settings):
            self._give_slots(step)
        slot_of = self._slots.get
        slots = np.array([slot_of(request.id, NONE) for request in step.sampled], np.intp)
        records = self._records.take(slots)
        records["first_row"] = records["first_token"] = np.arange(len(slots))
        records["accepted"] = 1
        return _Rows(step.sampled, slots, records)

    def _give_slots(self, step: _Next) -> None:
        newcomers = [
            row
            for row, request in enumerate(step.sampled)
            if request.id not in self._slots and request.id in self._settings
        ]
        missing = len(newcomers) - len(self._free)
        if missing > 0:
            absent = self._slots.keys() - {request.id for request in step.sampled}
            for request_id in sorted(absent)[:missing]:
                self._release(request_id)
        for row in newcomers:
            self._give_slot(step.sampled[row], step.sampled_positions[row])

    def _give_slot(self, request: Request, position: int) -> None:
        sampling = self._settings[request.id]
        slot = self._slots[request.id] = self._free.pop()
        self._counted[slot] = position
        record = self._records[slot]
        record["slot"] = slot
        record["repetition"] = sampling.repetition_penalty
        record["presence"] = sampling.presence_penalty
        record["frequency"] = sampling.frequency_penalty

        tokens = np.array(request.tokens[:position], np.int32)
        reply = tokens[request.prompt_length :]
        # Only the repetition penalty looks at the prompt.
        token_ids = np.unique(reply if sampling.repetition_penalty == 1 else tokens)
        token_ids = token_ids[token_ids < self._vocab_size]  # A prompt may have ids with no text.
        times_in_reply = np.bincount(token_ids.searchsorted(reply), minlength=len(token_ids))
        self.counts.fill(slot, *upload([token_ids, times_in_reply], self._device))

    def _release(self, request_id: int) -> None:
        slot = self._slots.pop(request_id)
        self.counts.release(slot)
        self._free.append(slot)
        self._rows = None


def _copy_of(records: np.ndarray) -> np.ndarray:
    """As words, because numpy copies records field by field."""
    return as_records(as_words(records).copy(), EDIT)


def unpenalized(rows: int) -> np.ndarray:
    """An `EDIT` for each row, which changes nothing."""
    return make_records(
        EDIT,
        rows,
        first_row=np.arange(rows),
        rows=1,
        slot=NONE,
        first_token=0,
        accepted=0,
        first_mask=NONE,
        repetition=1,
        presence=0,
        frequency=0,
    )
