"""Gives a runner its graphs, and on a GPU checks that they replay rightly."""

from collections.abc import Iterable

from klpm.engine.runner.graphs import DecodeGraphs, padded_sizes
from klpm.engine.runner.ranks import Ranks
from klpm.engine.runner.recorder import GraphRecorder
from klpm.engine.runner.runner import Runner
from klpm.engine.startup.self_check import passes
from klpm.engine.startup.warm_up import made_up_step
from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.checks import Check


def add_graphs(runner: Runner, ranks: Ranks) -> None:
    backend, on_gpu = runner.backend, ranks.device.type == "cuda"
    sizes: Iterable[int]
    if backend.is_for_gpus:
        sizes = padded_sizes(runner.max_seqs)
    elif backend.can_capture and ranks.place.size == 1:
        # On a CPU, a graph is cheap and a padding row is not, so each size gets its own graph.
        # Such a graph cannot hold a collective, which is why the rank must be alone.
        sizes = range(1, runner.max_seqs + 1)
    else:
        return
    capture = GraphRecorder() if on_gpu else backend.capture
    pages = ceil_div(runner.model.max_positions, backend.config.block_size)
    graphs = runner.graphs = DecodeGraphs(backend, capture, runner.forward, sizes, pages)

    def record_and_check() -> list[Check]:
        for size in reversed(graphs.sizes):  # The smaller ones reuse the largest one's memory.
            graphs.graph(size)
        return [check_graph_replay(runner)]

    if on_gpu and not passes(record_and_check, ranks, fallback="eager"):
        runner.graphs = None


def check_graph_replay(runner: Runner) -> Check:
    """Compares a decode step through a graph with the same step without one.

    The step has three rows, so that the graph has to pad it.
    """
    rows = min(3, runner.max_seqs, runner.num_pages)
    length = min(3, runner.backend.config.block_size, runner.model.max_positions)
    graphs = runner.graphs
    runner.graphs = None
    for position in range(length):  # The steps before the last one write the KV that it reads.
        step = made_up_step(runner, starts=[position] * rows, counts=[1] * rows, own_pages=True)
        expected = runner.hidden_states(step).clone()
    runner.hidden_states(step).zero_()  # So that a replay which does nothing cannot pass.
    runner.graphs = graphs
    return Check.of("graph replay", runner.hidden_states(step), expected, tolerance=0.1)
