"""What sampling needs at start-up on a GPU: memory for its counts, and its kernel compiled."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from klpm.engine.options import EngineOptions
from klpm.engine.runner.devices import release_cached_memory
from klpm.engine.runner.inputs import upload
from klpm.engine.sampling.penalties import unpenalized
from klpm.engine.startup.build import token_budget
from klpm.engine.startup.sizing import refusing_out_of_memory
from klpm.kernels.edits import Edits, TokenCounts
from klpm.kernels.interface import Backend
from klpm.kernels.records import as_words


@contextmanager
def room_for_counts(
    device: torch.device, options: EngineOptions, vocab_size: int
) -> Iterator[None]:
    """Keeps the memory of the token counts from a KV pool that is sized inside."""
    if device.type != "cuda":
        yield
        return
    release_cached_memory(device)  # Or this might hold on to part of an earlier engine's pool.
    slots = min(options.max_num_seqs, token_budget(options, device))
    with refusing_out_of_memory():
        room = torch.empty(slots, vocab_size, dtype=torch.int32, device=device)
    yield
    del room


def warm_up_edits(backend: Backend, counts: TokenCounts, vocab_size: int) -> None:
    """Compiles the one kernel that serves all penalties and masks. It changes no count."""
    device, nothing = backend.config.device, np.empty(0, np.int32)
    edits = Edits(*upload([as_words(unpenalized(1)), nothing, nothing], device))
    backend.edit_logits(torch.zeros(1, vocab_size, device=device), edits, counts)
