"""The token counts that the Triton kernel keeps, and its launch. Needs no Triton to import."""

from collections.abc import Callable

import torch
from torch import Tensor

from klpm.kernels.arithmetic import ceil_div
from klpm.kernels.sampling.edits import EDIT_WORDS, Edits, TokenCounts

_CHUNK = 1024


class DenseCounts:
    def __init__(self, slots: int, vocab_size: int, device: torch.device) -> None:
        self.table = torch.zeros(slots, vocab_size, dtype=torch.int32, device=device)
        """0 for a token that the sequence lacks, and otherwise 1 plus its times in the reply."""

    def fill(self, slot: int, token_ids: Tensor, times_in_reply: Tensor) -> None:
        self.table[slot].zero_().scatter_(0, token_ids.long(), times_in_reply + 1)

    def release(self, slot: int) -> None:
        pass  # Its row costs nothing until `fill` clears it.


def launch_edits(
    launch: Callable[..., None], logits: Tensor, edits: Edits, counts: TokenCounts
) -> None:
    assert isinstance(counts, DenseCounts)
    vocab = counts.table.shape[1]
    if logits.dtype != torch.float32 or logits.stride(1) != 1 or logits.shape[1] != vocab:
        raise ValueError("the logits must be float32, with dense rows as wide as the counts")
    # Without fused multiply-adds, the results are those of the other backends to the last bit.
    launch(
        "edit_logits", (edits.sequences.shape[0] // EDIT_WORDS, ceil_div(vocab, _CHUNK)),
        logits=logits, stride=logits.stride(0), sequences=edits.sequences, tokens=edits.tokens,
        masks=edits.masks, table=counts.table,
        VOCAB=vocab, CHUNK=_CHUNK, num_warps=4, enable_fp_fusion=False,
    )  # fmt: skip
