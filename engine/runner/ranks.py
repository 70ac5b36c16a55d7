"""What the runner asks of the ranks that share the model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from klpm.engine.machine import Place
from klpm.engine.scheduling.step_plan import StepPlan


class Ranks:
    """The collectives of a single rank. `RankGroup` has the same methods for several."""

    place = Place()
    are_in_step = True
    """False while several ranks run a step. It stays False if that fails or a rank is lost."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def all_reduce(self, tensor: Tensor) -> None:
        pass

    def broadcast(self, tensor: Tensor) -> None:
        pass

    def join_columns(self, tensor: Tensor) -> Tensor | None:
        """On rank 0, every rank's tensor, side by side. The others send theirs and get None."""
        return tensor

    def minimum(self, value: int) -> int:
        """The smallest value that any rank passes."""
        return value

    def all_true(self, condition: bool) -> bool:
        """Whether the condition holds on every rank."""
        return self.minimum(int(condition)) == 1

    def new_agreement(self) -> Callable[[bool], bool]:
        """An `all_true` for another thread. All ranks must make theirs in the same order."""
        return bool

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raises one rank's `StartupError` on all ranks. The body must use no collective."""
        yield

    @contextmanager
    def running(self, plan: StepPlan) -> Iterator[None]:
        """On rank 0: has the other ranks run the plan, while the body runs it here."""
        yield

    def raise_if_lost(self) -> None:
        """Raises if a rank is gone. Call it after a step, whose results would be wrong."""

    def close(self) -> None:
        pass
