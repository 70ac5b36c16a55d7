"""Reads the file that `llama-perplexity --kl-divergence-base FILE` saves.

It holds a header, the tokens of all chunks, and then a row for each scored position. A row has a
16-bit code for each token, and its log-probability is `scale * code + minimum`. Logits more than
`CLIP_DEPTH` under the largest are clipped: they all have code 0, and their values are lost.
"""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from klpm.engine.errors import StartupError
from klpm.kernels.arithmetic import round_up

CLIP_DEPTH = 16
_MAGIC = b"_logits_"
_HEADER = struct.Struct("<8s3I")


def scored_positions(context: int) -> range:
    """The second half of a chunk, except the last position, whose next token is unknown."""
    return range(context // 2, context - 1)


class SavedRows(NamedTuple):
    log_probs: Tensor
    kept: Tensor
    """False where the value was clipped."""


class SavedLogits:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            size = path.stat().st_size
            with path.open("rb") as file:
                header = file.read(_HEADER.size)
        except OSError as error:
            raise StartupError(f"{path}: {error.strerror}") from None
        if len(header) < _HEADER.size or not header.startswith(_MAGIC):
            raise StartupError(f"{path}: not a file from `llama-perplexity --kl-divergence-base`")
        _, context, vocab_size, chunks = _HEADER.unpack(header)
        self.vocab_size: int = vocab_size
        self._rows_per_chunk = len(scored_positions(context))
        self._first_row = _HEADER.size + 4 * chunks * context
        row_bytes = 8 + 2 * round_up(vocab_size, 2)
        if not chunks or size != self._first_row + chunks * self._rows_per_chunk * row_bytes:
            raise StartupError(f"{path}: the file is truncated, or still being written")
        tokens = np.fromfile(path, "<i4", chunks * context, offset=_HEADER.size)
        self.tokens = tokens.reshape(chunks, context)
        """The text's tokens, before BOS replaces the first of each chunk."""

    def read(self, chunk: int, first: int, count: int) -> SavedRows:
        """Reads `count` rows. `first` counts from the chunk's first scored position."""
        width = round_up(self.vocab_size, 2)
        layout = np.dtype([("scale", "<f4"), ("minimum", "<f4"), ("codes", "<u2", width)])
        offset = self._first_row + (chunk * self._rows_per_chunk + first) * layout.itemsize
        rows = np.fromfile(self.path, layout, count, offset=offset)
        codes = rows["codes"][:, : self.vocab_size].astype(np.float64)
        log_probs = rows["scale"][:, None] * codes + rows["minimum"][:, None]
        return SavedRows(torch.from_numpy(log_probs), kept=torch.from_numpy(codes > 0))
