"""What sampling needs at start-up on a GPU: its kernel compiled."""

import numpy as np
import torch

from klpm.engine.runner.inputs import upload
from klpm.engine.sampling.penalties import unpenalized
from klpm.kernels.edits import Edits, TokenCounts
from klpm.kernels.interface import Backend
from klpm.kernels.records import as_words


def warm_up_edits(backend: Backend, counts: TokenCounts, vocab_size: int) -> None:
    """Compiles the one kernel that serves all penalties and masks. It changes no count."""
    device, nothing = backend.config.device, np.empty(0, np.int32)
    edits = Edits(*upload([as_words(unpenalized(1)), nothing, nothing], device))
    backend.edit_logits(torch.zeros(1, vocab_size, device=device), edits, counts)
