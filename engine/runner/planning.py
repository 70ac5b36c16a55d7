"""Computes, on the host, the arrays that the model reads in a step."""

import numpy as np

from klpm.engine.model.batch import BatchOf, OutputRows
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.arithmetic import Ints, ranges
from klpm.kernels.attention.plan import DecodePlanner, Tiling, plan_attention


class Planner:
    def __init__(self, tiling: Tiling, window_map: Ints | None = None) -> None:
        self._tiling, self._window_map = tiling, window_map
        self._decodes = DecodePlanner(tiling)

    def plan(self, step: StepPlan) -> BatchOf[Ints]:
        """Returns the step's inputs. The next call may overwrite them."""
        tiling = self._tiling
        positions: Ints
        if len(step.token_ids) == len(step.counts):
            positions, tables = step.starts, step.tables
            plan = self._decodes.plan(positions, step.pages, tables, step.sharing)
        else:
            positions, tables = ranges(step.starts, step.counts), step.tables.repeat(step.counts)
            plan = plan_attention(
                step.starts, step.counts, step.pages, step.tables, tiling, step.sharing
            )
        all_need_logits = step.outputs.tobytes() == step.counts.tobytes()
        slots = _slots(positions, tables, step.pages, tiling.block_size)
        if len(step.stored_from):
            slots[positions < step.stored_from.repeat(step.counts)] = -1
        window_pages = window_slots = slots[:0]
        if self._window_map is not None:
            window_pages = self._window_map.take(step.pages)
            window_slots = _slots(positions, tables, window_pages, tiling.block_size)
        states = checkpoints = step.states
        if len(states):
            states, checkpoints = states.repeat(step.counts), np.full(len(slots), -1, np.int32)
            checkpoints[step.checkpoint_rows] = step.checkpoint_states
        return BatchOf(
            token_ids=step.token_ids,
            positions=positions,
            slots=slots,
            window_slots=window_slots,
            states=states,
            checkpoints=checkpoints,
            plan=plan,
            window_pages=window_pages,
            outputs=None if all_need_logits else _plan_output_rows(step, tiling),
        )


def _slots(positions: Ints, tables: Ints, pages: Ints, block_size: int) -> Ints:
    """Where each token's KV is stored. `tables` says where each token's page table begins."""
    index_in_table, index_in_page = np.divmod(positions, block_size)
    return pages[tables + index_in_table] * block_size + index_in_page


def _plan_output_rows(step: StepPlan, tiling: Tiling) -> OutputRows[Ints]:
    """Plans attention for only the tokens that need logits."""
    starts = step.starts + step.counts - step.outputs
    plan = plan_attention(starts, step.outputs, step.pages, step.tables, tiling, step.sharing)
    return OutputRows(step.output_rows(), ranges(starts, step.outputs), plan)
