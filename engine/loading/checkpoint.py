"""What the loader asks of a model's files: slices of weights, by their Hugging Face names.

No file stays mapped between reads, so loading needs memory for the weights only once.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Container
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch

from klpm.engine.model.config import EMBEDDING, HEAD, ModelConfig
from klpm.kernels.quant.blocks import Blocks, round_to_8_bits

ALL = slice(None)
FLOAT_TYPES = MappingProxyType({"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16})
_ROUNDED_VALUES = 2**22
"""How many values are read at once to be rounded."""


class VocabularyNames(NamedTuple):
    """The tensors to read for the two ends of the model. Equal names mean one matrix."""

    embedding: str
    head: str


class Checkpoint(ABC):
    quantized_bits: float | None = None
    """About how many bits a weight takes if it stays quantized. None if none is quantized."""
    norms_include_one = False
    """For a family whose norms multiply by 1 + weight: whether that sum is what is stored."""

    @abstractmethod
    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = ALL, columns: slice = ALL
    ) -> torch.Tensor:
        """A slice of the tensor whose full shape must be `shape`. A vector has only rows.

        The result is contiguous and the caller's own. It has the stored dtype, or float32 if that
        is quantized.
        """

    def read_blocks(self, name: str, shape: tuple[int, ...]) -> Blocks | None:
        """The whole matrix as it is quantized, or None if it is stored as floats."""
        return None

    def refuse_unread_tensors(self, config: ModelConfig) -> None:
        """Raises StartupError if the files hold a part of the model that the loader would skip."""
        return None

    def vocabulary_names(self, tied: bool) -> VocabularyNames:
        """`tied` is what the config says, which the stored tensors can overrule."""
        return VocabularyNames(embedding=EMBEDDING, head=EMBEDDING if tied else HEAD)


class RoundedCheckpoint(Checkpoint):
    """Another checkpoint with its matrices rounded to 8 bits, for `--quantization int8`."""

    quantized_bits = 8.5

    def __init__(self, original: Checkpoint, left_alone: Container[str] = ()) -> None:
        self._original, self._left_alone = original, left_alone
        self.norms_include_one = original.norms_include_one

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = ALL, columns: slice = ALL
    ) -> torch.Tensor:
        if len(shape) == 1 or name in self._left_alone:
            return self._original.read(name, shape, rows, columns)
        # Whole rows, so that the groups do not depend on how the ranks split the columns.
        values = self._original.read(name, shape, rows).float().numpy()
        return torch.from_numpy(round_to_8_bits(name, values).expand())[:, columns].contiguous()

    def read_blocks(self, name: str, shape: tuple[int, ...]) -> Blocks | None:
        return None if name in self._left_alone else round_rows(self._original, name, shape)

    def vocabulary_names(self, tied: bool) -> VocabularyNames:
        return self._original.vocabulary_names(tied)


def round_rows(checkpoint: Checkpoint, name: str, shape: tuple[int, ...]) -> Blocks:
    """A matrix rounded to 8 bits. It is read a few rows at a time."""
    step = max(1, _ROUNDED_VALUES // shape[1])
    pieces = []
    for first in range(0, shape[0], step):
        values = checkpoint.read(name, shape, slice(first, first + step))
        pieces.append(round_to_8_bits(name, values.float().numpy()))
    data = np.concatenate([piece.data for piece in pieces])
    return replace(pieces[0], data=data, rows=np.arange(shape[0]))


class DummyCheckpoint(Checkpoint):
    """Random weights. Each row is a window on one pool of noise.

    So reading is as fast as a copy, and a value does not depend on the slice that is read.
    """

    norms_include_one = True
    _WINDOWS = 1_048_573  # A prime, so that no two rows of a tensor are equal.
    _DEVIATION = 0.02

    def __init__(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed % 2**64)
        noise = torch.randn(self._WINDOWS, generator=generator, device="cpu", dtype=torch.float32)
        self._noise = (self._DEVIATION * noise).bfloat16().repeat(2)  # Windows can wrap around.

    def read(
        self, name: str, shape: tuple[int, ...], rows: slice = ALL, columns: slice = ALL
    ) -> torch.Tensor:
        # The name decides the first row's window, and the distance from one row's to the next.
        first, step = divmod(zlib.crc32(name.encode()), self._WINDOWS - 1)
        windows = self._noise.unfold(0, shape[-1], 1)
        if len(shape) == 1:
            return 1 + windows[step, rows]
        starts = (first + (step + 1) * torch.arange(shape[0], device="cpu")[rows]) % self._WINDOWS
        return windows[:, columns].index_select(0, starts)
