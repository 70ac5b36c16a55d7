"""Made-up steps that run at start-up, before any page holds anything worth keeping."""

from collections.abc import Sequence

import numpy as np
import torch

from klpm.engine.runner.runner import Runner
from klpm.engine.sampling.logprobs import log_softmax
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.checks import Check
from klpm.kernels.sampling import DRAW_WORDS


def warm_up(runner: Runner, max_tokens: int, max_model_len: int) -> None:
    """Compiles every kernel, and takes as much memory as any real step will."""
    widest = [1] * runner.max_seqs
    for index in range(len(widest)):
        widest[index] += min(max_model_len - 1, max_tokens - sum(widest))
    longest = min(128, max_tokens, max_model_len)
    steps = [([0] * len(widest), widest), ([max_model_len - longest], [longest]), ([0], [1])]
    for starts, counts in steps:
        (logits,) = runner.run(_step(runner, starts, counts))
        # Logprobs need up to four more copies of the logits at once.
        copies = [log_softmax(logits) for _ in range(4)]
        _sample(runner, logits)
        del copies


def warm_up_sampling(runner: Runner, text_vocab_size: int) -> None:
    """The kernel is compiled for the tokenizer's columns, in rows that are aligned or not."""
    vocab_size = runner.model.config.vocab_size
    for stride in {vocab_size, vocab_size + -vocab_size % 16}:
        logits = torch.zeros(1, stride, device=runner.sampled.device)
        _sample(runner, logits[:, : min(text_vocab_size, vocab_size)])


def _sample(runner: Runner, logits: torch.Tensor) -> None:
    draws = logits.new_ones(len(logits), DRAW_WORDS).view(torch.int32)
    runner.backend.sample(logits, draws, runner.sampled[: len(logits)])


def check_graph_replay(runner: Runner) -> Check:
    """Three decodes through a graph, which pads them, against the same step without one."""
    rows = min(3, runner.max_seqs, runner.num_pages)
    position = min(2, runner.backend.config.block_size - 1, runner.model.max_positions - 1)
    graphs, runner.graphs = runner.graphs, None
    for start in range(position + 1):
        step = _step(runner, [start] * rows, [1] * rows, own_pages=True)
        expected = runner.hidden_states(step).clone()
    runner.hidden_states(step).zero_()  # So that a replay which does nothing cannot pass.
    runner.graphs = graphs
    return Check.of("graph replay", runner.hidden_states(step), expected, tolerance=0.1)


def _step(
    runner: Runner, starts: Sequence[int], counts: Sequence[int], own_pages: bool = False
) -> StepPlan:
    """Unless each sequence gets a page of its own, every page of every table is page 0."""
    sequences = np.array([starts, counts], np.int32)
    num_pages = -(-int(sequences.sum(0).max()) // runner.backend.config.block_size)
    tables = np.arange(len(starts), dtype=np.int32) * own_pages
    pages = tables if own_pages else np.zeros(num_pages, np.int32)
    token_ids = (
        np.arange(sum(counts), dtype=np.int32) + starts[0]
    ) % runner.model.config.vocab_size
    return StepPlan(token_ids, pages, tables, sequences[0], sequences[1], np.ones_like(tables))
