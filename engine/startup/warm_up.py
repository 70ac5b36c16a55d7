"""Made-up steps that run at start-up, while the KV pool is still empty."""

from collections.abc import Sequence

import numpy as np
import torch

from klpm.engine.runner.inputs import upload
from klpm.engine.runner.runner import Runner
from klpm.engine.sampling.logprobs import log_softmax
from klpm.engine.sampling.penalties import unpenalized
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.arithmetic import ceil_div, round_up
from klpm.kernels.interface import Backend
from klpm.kernels.records import as_words
from klpm.kernels.sampling.draws import DRAW_WORDS
from klpm.kernels.sampling.edits import Edits, TokenCounts

_LONG_CONTEXT_TOKENS = 128
"""Tokens in the step that runs at the end of the context."""
_LOGPROB_COPIES = 4
"""The most copies of the logits that logprobs need at once."""
_ALIGNED_STRIDE = 16
"""Triton compiles one kernel for strides that are multiples of this, and another for the rest."""


def warm_up(runner: Runner, max_tokens: int, max_model_len: int) -> None:
    """Compiles every kernel, and takes as much memory as any real step will."""
    # The most sequences, with as many tokens as the budget and the context allow.
    widest = [1] * runner.max_seqs
    for index in range(len(widest)):
        widest[index] += min(max_model_len - 1, max_tokens - sum(widest))
    last_tokens = min(_LONG_CONTEXT_TOKENS, max_tokens, max_model_len)
    steps = [
        made_up_step(runner, starts=[0] * len(widest), counts=widest),
        made_up_step(runner, starts=[max_model_len - last_tokens], counts=[last_tokens]),
        made_up_step(runner, starts=[0], counts=[1]),
    ]
    for step in steps:
        for logits in runner.run(step):  # Only rank 0 gets any.
            copies = [log_softmax(logits) for _ in range(_LOGPROB_COPIES)]
            _sample(runner, logits)
            del copies


def warm_up_sampling(runner: Runner, text_vocab_size: int) -> None:
    """Compiles the sampling kernel for the tokenizer's vocabulary, with and without padded rows."""
    vocab_size = runner.model.config.vocab_size
    for stride in {vocab_size, round_up(vocab_size, _ALIGNED_STRIDE)}:
        logits = torch.zeros(1, stride, device=runner.sampled.device)
        _sample(runner, logits[:, : min(text_vocab_size, vocab_size)])


def _sample(runner: Runner, logits: torch.Tensor) -> None:
    draws = logits.new_ones(len(logits), DRAW_WORDS).view(torch.int32)
    runner.backend.sample(logits, draws, runner.sampled[: len(logits)])


def made_up_step(
    runner: Runner, starts: Sequence[int], counts: Sequence[int], own_pages: bool = False
) -> StepPlan:
    """A step in which sequence `i` has `counts[i]` tokens from position `starts[i]` on.

    With `own_pages`, each sequence gets one page of its own. Otherwise all share one page table,
    in which every page is page 0. Sequences take the states of a hybrid model in turn.
    """
    if own_pages:
        pages = tables = np.arange(len(starts), dtype=np.int32)
    else:
        longest = max(start + count for start, count in zip(starts, counts, strict=True))
        pages = np.zeros(ceil_div(longest, runner.backend.config.block_size), np.int32)
        tables = np.zeros(len(starts), np.int32)
    token_ids = np.arange(sum(counts), dtype=np.int32) + starts[0]
    step = StepPlan(
        token_ids=token_ids % runner.model.config.vocab_size,
        pages=pages,
        tables=tables,
        starts=np.array(starts, np.int32),
        counts=np.array(counts, np.int32),
        outputs=np.ones(len(starts), np.int32),
    )
    if not runner.num_states:
        return step
    states = np.arange(len(starts), dtype=np.int32) % np.int32(runner.num_states)
    return step._replace(states=states, stored_from=np.zeros_like(states))


def warm_up_edits(backend: Backend, counts: TokenCounts, vocab_size: int) -> None:
    """Compiles the one kernel that serves all penalties and masks. It changes no count."""
    device, nothing = backend.config.device, np.empty(0, np.int32)
    edits = Edits(*upload([as_words(unpenalized(1)), nothing, nothing], device))
    backend.edit_logits(torch.zeros(1, vocab_size, device=device), edits, counts)
