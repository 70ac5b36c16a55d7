"""Gives a runner its graphs, and on a GPU checks that they replay correctly."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from klpm.engine.runner.graphs import (
    Capture,
    DecodeGraphs,
    GraphRecorder,
    MixedGraphs,
    padded_sizes,
)
from klpm.engine.runner.ranks import Ranks
from klpm.engine.runner.runner import Runner
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.engine.startup.self_check import passes, succeeds_on_all_ranks
from klpm.engine.startup.warm_up import made_up_step
from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.checks import Check

logger = logging.getLogger("klpm")

_MIXED_COUNTS = (1, 13, 5)
"""A decode and two chunks, which get different attention tiles. No graph has exactly 19 rows."""
_MIXED_OUTPUTS = (1, 2, 0)


def add_graphs(runner: Runner, ranks: Ranks) -> None:
    backend = runner.backend
    if backend.is_for_gpus and ranks.device.type == "cuda":
        record_graphs(runner, ranks, GraphRecorder())
    elif backend.is_for_gpus:
        runner.graphs = padded_graphs(runner, backend.capture)
    elif backend.can_capture and ranks.place.size == 1:
        # On a CPU, a graph is cheap and a padding row is not, so each size gets its own graph.
        # Such a graph cannot hold a collective, which is why the rank must be alone.
        sizes = range(1, min(runner.max_rows, runner.model.max_tokens) + 1)
        pages = _pages_per_sequence(runner)
        runner.graphs = DecodeGraphs(
            backend,
            backend.capture,
            runner.forward,
            sizes,
            pages,
            runner.max_seqs,
            runner.model.tiling,
        )


def padded_graphs(runner: Runner, capture: Capture) -> MixedGraphs:
    """The graphs that a GPU uses. None is recorded yet."""
    sizes, pages = padded_sizes(runner.model.max_tokens), _pages_per_sequence(runner)
    return MixedGraphs(
        runner.backend, capture, runner.forward, sizes, pages, runner.max_seqs, runner.model.tiling
    )


def _pages_per_sequence(runner: Runner) -> int:
    return ceil_div(runner.model.max_positions, runner.backend.config.block_size)


def record_graphs(runner: Runner, ranks: Ranks, capture: Capture) -> None:
    """Records and checks every padded graph. If that fails on any rank, none keeps its graphs."""
    graphs = runner.graphs = padded_graphs(runner, capture)
    checks: list[Check] = []
    # The smaller graphs reuse the largest one's memory.
    actions: dict[str, Callable[[], object]] = {
        f"record the graph for {size} tokens": partial(graphs.graph, size)
        for size in reversed(graphs.sizes)
    }
    actions["replay a graph"] = lambda: checks.append(check_graph_replay(runner))
    for purpose, action in actions.items():
        if not succeeds_on_all_ranks(action, ranks, purpose):
            logger.error(
                "SELF-CHECK FAILED: a rank could not %s. Falling back to eager execution, which is "
                "much slower. Please report this with the output of `klpm doctor`.",
                purpose,
            )
            runner.graphs = None
            return
    if not passes(lambda: checks, ranks, fallback="eager"):
        runner.graphs = None


def check_graph_replay(runner: Runner) -> Check:
    """Compares steps through graphs with the same steps without, and returns the worst result.

    One is a decode step of three rows, so that the graph has to pad it. The other has prefill.
    """
    rows = min(3, runner.max_seqs, runner.num_pages, runner.num_states or 3)
    longest = min(runner.backend.config.block_size, runner.model.max_positions)
    decodes = [
        made_up_step(runner, starts=[position] * rows, counts=[1] * rows, own_pages=True)
        for position in range(min(3, longest))
    ]
    checks = [_compare(runner, "graph replay", decodes)]

    most = min(longest, runner.model.max_tokens // rows)
    counts = [min(count, most) for count in _MIXED_COUNTS[:rows]]
    if rows == 1:
        counts = [min(max(_MIXED_COUNTS), most)]
    mixed = made_up_step(runner, starts=[0] * rows, counts=counts, own_pages=True)
    mixed = mixed._replace(outputs=np.minimum(mixed.counts, _MIXED_OUTPUTS[:rows], dtype=np.int32))
    if runner.graphs and runner.graphs.holds(mixed):
        checks.append(_compare(runner, "graph replay with prefill", [mixed]))
    return max(checks, key=lambda check: (not check.passed, check.error))


def _compare(runner: Runner, name: str, steps: list[StepPlan]) -> Check:
    """Runs the last step with and without a graph. Earlier ones write what it reads."""
    step, graphs = steps[-1], runner.graphs
    other_tokens = (step.token_ids + 1) % runner.model.config.vocab_size
    runner.graphs = None
    try:
        for eager in steps:
            expected = runner.hidden_states(eager).clone()
        # Overwrites the KV and the result, so that a replay which does nothing cannot pass.
        runner.hidden_states(step._replace(token_ids=other_tokens, outputs=step.counts)).zero_()
        for earlier in steps[:-1]:  # Any state goes back to where the last step begins.
            runner.hidden_states(earlier).zero_()
    finally:
        runner.graphs = graphs
    return Check.of(name, runner.hidden_states(step), expected, tolerance=0.1)
