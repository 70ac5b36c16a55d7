"""Turns tensors into the addresses that native calls take, after checking their type and shape."""

import torch
from torch import Tensor

from klpm.kernels.cpu.calls import Address


class AddressOf:
    def __init__(self) -> None:
        self.owners: list[object] | None = None
        """While calls are recorded, this keeps alive all that their addresses point into."""

    def keep(self, owner: object) -> None:
        if self.owners is not None:
            self.owners.append(owner)

    def unchecked(self, tensor: Tensor) -> Address:
        self.keep(tensor)
        return Address(tensor.data_ptr())

    def flat(self, tensor: Tensor, dtype: torch.dtype) -> Address:
        """A vector of any length."""
        return self._checked(tensor, dtype, (tensor.numel(),), dense=tensor.is_contiguous())

    def ints(self, tensor: Tensor, *shape: int) -> Address:
        return self._checked(tensor, torch.int32, shape, dense=tensor.is_contiguous())

    def floats(self, tensor: Tensor, *shape: int) -> Address:
        return self._checked(tensor, torch.float32, shape, dense=tensor.is_contiguous())

    def strided(self, tensor: Tensor, *shape: int) -> Address:
        """Float32 rows, which may have gaps between them."""
        return self._checked(tensor, torch.float32, shape, dense=tensor.stride(1) == 1)

    def _checked(
        self, tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...], dense: bool
    ) -> Address:
        if tensor.dtype != dtype or tensor.shape != shape or not dense or not tensor.is_cpu:
            raise ValueError(
                f"a native kernel needs a dense {dtype} tensor of shape {shape}, "
                f"not {tensor.dtype} of shape {tuple(tensor.shape)} with strides {tensor.stride()}"
            )
        return self.unchecked(tensor)
