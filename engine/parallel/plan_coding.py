"""Encodes step plans as int32 words, without the pages that were sent for the step before.

A message holds the lengths of its arrays, then the plan's plain arrays, then those of `_Coded`.
"""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from msgspec import json
from numpy.typing import NDArray

from klpm.engine.scheduling.step_plan import StepPlan
from klpm.engine.tiers.transfers import Transfers
from klpm.kernels.arithmetic import Ints, indices_in, offsets, ranges, round_up
from klpm.kernels.attention.groups import Sharing

Words = NDArray[np.int32]
_NOTHING = np.empty(0, np.int32)
_PLAIN_FIELDS = tuple(
    name for name in StepPlan._fields if name not in ("pages", "transfers", "sharing", "leases")
)
"""The fields of a plan that are sent as they are."""
_plain_arrays = attrgetter(*_PLAIN_FIELDS)


class _Coded(NamedTuple):
    """The arrays that stand for the other fields."""

    transfers: Words
    sharing_order: Words
    sharing_depths: Words
    earlier_rows: Words
    """The table of the last plan that each table continues, or -1. If empty, all pages are new."""
    new_pages: Words


_HEADER_WORDS = len(_PLAIN_FIELDS) + len(_Coded._fields)


def message_words(beginning: Words) -> int:
    """Returns a message's length, given its first words."""
    return _HEADER_WORDS + int(beginning[:_HEADER_WORDS].sum())


class PlanEncoder:
    """Each message must reach the same `PlanDecoder`, and in order."""

    def __init__(self) -> None:
        self._leases: Ints = _NOTHING
        self._sizes: Ints = _NOTHING

    def encode(self, plan: StepPlan) -> Words:
        sizes = _table_sizes(plan.tables, len(plan.pages))
        if plan.leases is None:
            earlier_rows, new_pages = _NOTHING, plan.pages
        else:
            earlier_rows = indices_in(self._leases, plan.leases).astype(np.int32)
            known = _of_rows(self._sizes, earlier_rows)
            new_pages = plan.pages[ranges(plan.tables + known, sizes - known)]
        self._leases = _NOTHING if plan.leases is None else plan.leases
        self._sizes = sizes
        order, depths = plan.sharing or (_NOTHING, _NOTHING)
        coded = _Coded(
            transfers=_as_words(plan.transfers),
            sharing_order=order.astype(np.int32),
            sharing_depths=depths.astype(np.int32),
            earlier_rows=earlier_rows,
            new_pages=new_pages,
        )
        arrays = [*_plain_arrays(plan), *coded]
        return np.concatenate([[len(array) for array in arrays], *arrays], dtype=np.int32)


class PlanDecoder:
    def __init__(self) -> None:
        self._pages = self._tables = _NOTHING

    def decode(self, words: Words) -> StepPlan:
        """Ignores any words after the message."""
        arrays, start = [], _HEADER_WORDS
        for length in words[:_HEADER_WORDS].tolist():
            arrays.append(words[start : start + length])
            start += length
        plain: dict[str, Any] = dict(zip(_PLAIN_FIELDS, arrays, strict=False))
        coded = _Coded(*arrays[len(plain) :])
        self._pages = self._whole_tables(plain["tables"], coded)
        self._tables = plain["tables"]
        transfers = coded.transfers.tobytes()
        sharing = Sharing(coded.sharing_order, coded.sharing_depths)
        return StepPlan(
            **plain,
            pages=self._pages,
            transfers=json.decode(transfers, type=Transfers) if transfers else None,
            sharing=sharing if len(sharing.order) else None,
        )

    def _whole_tables(self, tables: Words, coded: _Coded) -> Words:
        rows = coded.earlier_rows
        if not len(rows):
            return coded.new_pages
        known = _of_rows(_table_sizes(self._tables, len(self._pages)), rows)
        added = _table_sizes(tables, int(known.sum()) + len(coded.new_pages)) - known
        # Each table is two pieces of this: what was known of it, and what is new.
        source = np.concatenate([self._pages, coded.new_pages])
        starts = np.column_stack([_of_rows(self._tables, rows), len(self._pages) + offsets(added)])
        lengths = np.column_stack([known, added])
        return source[ranges(starts.ravel(), lengths.ravel())]


def _table_sizes(tables: Ints, num_pages: int) -> Ints:
    return np.append(tables, num_pages)[1:] - tables


def _of_rows(values: Ints, rows: Ints) -> Ints:
    """Returns `values[rows]`, with 0 for row -1."""
    return np.append(values, 0)[rows]


def _as_words(transfers: Transfers | None) -> Words:
    """Encodes the transfers as JSON, padded with spaces to whole words."""
    text = json.encode(transfers) if transfers else b""
    return np.frombuffer(text.ljust(round_up(len(text), 4)), np.int32)
