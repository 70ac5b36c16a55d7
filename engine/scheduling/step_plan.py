"""What the scheduler tells the ranks to compute."""

from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from klpm.engine.tiers.transfers import Transfers
from klpm.kernels.arithmetic import Ints, ranges
from klpm.kernels.attention.groups import Sharing


class _Invertible(Protocol):
    def __invert__(self) -> Self: ...


_TokenIds = TypeVar("_TokenIds", bound=_Invertible)


def placeholder_for(row: int) -> int:
    """Returns an id that stands for the token sampled in `row`, until it reaches the host.

    With it, the next step can be planned while this one runs. Rows 0, 1, 2 give -1, -2, -3, so a
    placeholder is never a token id.
    """
    return ~row


def row_of_placeholder(placeholder: _TokenIds) -> _TokenIds:
    """Undoes `placeholder_for`, on an integer or on a tensor of them."""
    return ~placeholder


class StepPlan(NamedTuple):
    """Plain data. The arrays from `tables` to `outputs` have one value per sequence.

    A new int32 array needs only a field here to reach the other ranks.
    """

    token_ids: NDArray[np.int32]
    """All sequences' tokens, end to end. A negative one is a placeholder: see `placeholder_for`."""
    pages: NDArray[np.int32]
    """All page tables, end to end."""
    tables: NDArray[np.int32]
    """Where the sequence's page table begins."""
    starts: NDArray[np.int32]
    """The position of its first token in this step."""
    counts: NDArray[np.int32]
    """How many tokens it has in this step."""
    outputs: NDArray[np.int32]
    """How many of its last tokens need logits."""
    copy_sources: NDArray[np.int32] = np.empty(0, np.int32)
    copy_targets: NDArray[np.int32] = np.empty(0, np.int32)
    """Pages to copy before anything is computed. All are read before any is written."""
    stored_from: NDArray[np.int32] = np.empty(0, np.int32)
    """With checkpoints: where each sequence's own pages begin. Before that, only windows store."""
    mapped_pages: NDArray[np.int32] = np.empty(0, np.int32)
    window_pages: NDArray[np.int32] = np.empty(0, np.int32)
    """From this step on, each of those pages has this window page."""
    states: NDArray[np.int32] = np.empty(0, np.int32)
    """The state that each sequence advances. This and the next four are for a hybrid model."""
    checkpoint_rows: NDArray[np.int32] = np.empty(0, np.int32)
    checkpoint_states: NDArray[np.int32] = np.empty(0, np.int32)
    """Right after the token in each of these rows, its sequence's state is copied to this one."""
    state_sources: NDArray[np.int32] = np.empty(0, np.int32)
    state_targets: NDArray[np.int32] = np.empty(0, np.int32)
    """States to copy before anything is computed, one after the other."""
    transfers: Transfers | None = None
    """Pages to move between the pool and the lower tiers. A plan may have these and no tokens."""
    sharing: Sharing | None = None
    """Which sequences share pages. Without it, that is worked out from their page tables."""
    leases: NDArray[np.int64] | None = None
    """An id for each page table. A table keeps its id from step to step, and only grows."""

    def output_rows(self) -> Ints:
        """The rows that need logits, which are the last ones of each sequence."""
        return ranges(self.counts.cumsum() - self.outputs, self.outputs)
