"""Step plans as int32 words, without the pages that the other ranks have from the step before.

A message is the length of each array of a `_Message`, and then the arrays.
"""

from typing import NamedTuple

import numpy as np
from msgspec import json
from numpy.typing import NDArray

from klpm.engine.scheduling.step_plan import StepPlan
from klpm.engine.tiers.transfers import Transfers
from klpm.kernels.arithmetic import Ints, indices_in, offsets, ranges, round_up
from klpm.kernels.attention.groups import Sharing

Words = NDArray[np.int32]
_NOTHING = np.empty(0, np.int32)


class _Message(NamedTuple):
    """The fields of a `StepPlan`, but for its pages."""

    token_ids: Words
    tables: Words
    starts: Words
    counts: Words
    outputs: Words
    copy_sources: Words
    copy_targets: Words
    transfers: Words
    sharing_order: Words
    sharing_depths: Words
    earlier_rows: Words
    """The table of the last plan that each table continues, or -1. If empty, all pages are new."""
    new_pages: Words


_HEADER_WORDS = len(_Message._fields)


def message_words(beginning: Words) -> int:
    """The length of the message that begins so."""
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
        message = _Message(
            token_ids=plan.token_ids,
            tables=plan.tables,
            starts=plan.starts,
            counts=plan.counts,
            outputs=plan.outputs,
            copy_sources=plan.copy_sources,
            copy_targets=plan.copy_targets,
            transfers=_as_words(plan.transfers),
            sharing_order=order.astype(np.int32),
            sharing_depths=depths.astype(np.int32),
            earlier_rows=earlier_rows,
            new_pages=new_pages,
        )
        return np.concatenate([[len(array) for array in message], *message], dtype=np.int32)


class PlanDecoder:
    def __init__(self) -> None:
        self._pages = self._tables = _NOTHING

    def decode(self, words: Words) -> StepPlan:
        """Ignores any words after the message."""
        arrays, start = [], _HEADER_WORDS
        for length in words[:_HEADER_WORDS].tolist():
            arrays.append(words[start : start + length])
            start += length
        message = _Message(*arrays)
        self._pages = self._whole_tables(message)
        self._tables = message.tables
        transfers = message.transfers.tobytes()
        sharing = Sharing(message.sharing_order, message.sharing_depths)
        return StepPlan(
            token_ids=message.token_ids,
            pages=self._pages,
            tables=message.tables,
            starts=message.starts,
            counts=message.counts,
            outputs=message.outputs,
            copy_sources=message.copy_sources,
            copy_targets=message.copy_targets,
            transfers=json.decode(transfers, type=Transfers) if transfers else None,
            sharing=sharing if len(sharing.order) else None,
        )

    def _whole_tables(self, message: _Message) -> Words:
        rows = message.earlier_rows
        if not len(rows):
            return message.new_pages
        known = _of_rows(_table_sizes(self._tables, len(self._pages)), rows)
        added = _table_sizes(message.tables, int(known.sum()) + len(message.new_pages)) - known
        # Each table is two pieces of this: what was known of it, and what is new.
        source = np.concatenate([self._pages, message.new_pages])
        starts = np.column_stack([_of_rows(self._tables, rows), len(self._pages) + offsets(added)])
        lengths = np.column_stack([known, added])
        return source[ranges(starts.ravel(), lengths.ravel())]


def _table_sizes(tables: Ints, num_pages: int) -> Ints:
    return np.append(tables, num_pages)[1:] - tables


def _of_rows(values: Ints, rows: Ints) -> Ints:
    """Row -1 gives 0."""
    return np.append(values, 0)[rows]


def _as_words(transfers: Transfers | None) -> Words:
    """JSON, with spaces to fill up the last word."""
    text = json.encode(transfers) if transfers else b""
    return np.frombuffer(text.ljust(round_up(len(text), 4)), np.int32)
