"""Finds a GGUF file's tensors by their Hugging Face names, and maps them. Needs no torch."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from klpm.engine.errors import StartupError, require_shape
from klpm.engine.loading.gguf.header import GgufHeader, GgufTensor, read_gguf_header
from klpm.engine.model.config import HEAD, ModelConfig
from klpm.engine.model.tensors import Holder, Stored
from klpm.kernels.quant.blocks import Blocks, BlockType


class GgufTensors:
    def __init__(self, path: Path, config: ModelConfig, header: GgufHeader | None = None) -> None:
        self._path = path
        self._tensors = (header or read_gguf_header(path)).tensors
        self._is_interleaved = config.traits.is_interleaved_in_gguf
        self._head_labels = config.head_labels
        self.declared = {tensor.name: tensor for tensor in config.stored_tensors()}

    @property
    def quantized_bits(self) -> float | None:
        """The bits of an average weight, if any tensor is quantized."""
        tensors = self._tensors.values()
        if all(_type_of(tensor).length == 1 for tensor in tensors):
            return None
        weights = sum(math.prod(tensor.shape) for tensor in tensors)
        return 8 * sum(tensor.num_bytes for tensor in tensors) / weights

    def quantized_matrices(self) -> list[tuple[str, tuple[int, ...]]]:
        """The Hugging Face name and the shape of each, in the file's order.

        Those that the loader takes apart or reorders are left out.
        """
        found = []
        for declared in self.declared.values():
            tensor = self._tensors.get(self._holder_of(declared).name)
            is_whole = len(declared.axes) == 2 and declared.rows[0].loads_as_stored
            if tensor and _type_of(tensor).length > 1 and is_whole:
                found.append((tensor.file, tensor.offset, declared))
        found.sort(key=lambda entry: entry[:2])
        return [(declared.name, declared.shape) for _, _, declared in found if declared.columns]

    def map(self, name: str, shape: tuple[int, ...]) -> Blocks:
        """A vector is one row. Floats come as blocks too, of one value each."""
        declared = self.declared[name]
        holder = self._holder_of(declared)
        label = f"{holder.name} ({name})"
        tensor = self._tensors.get(holder.name)
        if tensor is None:
            raise StartupError(f"{self._path}: tensor {label} is missing")
        if name == HEAD and self._head_labels:
            # Every token but the first label gets the second's row, so only those two logits count.
            require_shape(self._path, label, tensor.shape, (2, shape[1]))
            rows = np.where(np.arange(shape[0]) == self._head_labels[0], 0, 1)
        else:
            is_held = holder in declared.gguf_holders
            require_shape(self._path, label, tensor.shape, holder.shape if is_held else shape)
            rows = np.array([holder.first_row // shape[0]])
            if declared.columns:
                rows = holder.first_row + self._row_order(declared)
        mapped = np.memmap(
            tensor.file,
            np.uint8,
            mode="r",
            offset=tensor.offset,
            shape=(math.prod(tensor.shape[:-1]), tensor.row_bytes),
        )
        return Blocks(
            name=label,
            type=_type_of(tensor),
            data=np.asarray(mapped),
            rows=rows,
            columns=range(shape[-1]),
        )

    def _holder_of(self, declared: Stored) -> Holder:
        """The tensor of the file that holds it. If there is none, the most usual one."""
        holders = [*declared.gguf_holders, Holder(declared.gguf_name, declared.shape)]
        return next((holder for holder in holders if holder.name in self._tensors), holders[0])

    def _row_order(self, matrix: Stored) -> NDArray[np.int64]:
        """Where each row of the Hugging Face matrix lies in the file."""
        rows, first = np.arange(matrix.shape[0]), 0
        for axis in matrix.rows:
            if self._is_interleaved and axis.rotary_dim is not None:
                # The file interleaves the two rotary halves of each head.
                heads = rows[first : first + axis.size]
                heads[:] = heads.reshape(axis.count, -1, 2).swapaxes(1, 2).flatten()
            first += axis.size
        return rows


def _type_of(tensor: GgufTensor) -> BlockType:
    return BlockType.of_gguf(tensor.type.name)
