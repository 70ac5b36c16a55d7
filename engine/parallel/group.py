"""Sends tensors between ranks over NCCL or Gloo, and plans over Gloo. Nothing is pickled."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from threading import Event, Thread

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from klpm.engine.errors import StartupError
from klpm.engine.machine import Place
from klpm.engine.parallel.plan_coding import PlanDecoder, PlanEncoder, message_words
from klpm.engine.runner.ranks import Ranks
from klpm.engine.scheduling.step_plan import StepPlan

TIMEOUT_VARIABLE = "KLPM_GROUP_TIMEOUT"

_FOR_EVER = timedelta(days=3650)
_HEARTBEAT_SECONDS = 1
_NOTICE_SECONDS = 5
_DEFAULT_TIMEOUT_SECONDS = 600
_FIRST_MESSAGE = 3072
"""Its length in int32 words. A plan that fits takes one broadcast, and a longer one two."""
_ERROR_BYTES = 1024


def timeout_seconds() -> float:
    """How long a rank waits for another that does not respond."""
    return float(os.environ.get(TIMEOUT_VARIABLE, _DEFAULT_TIMEOUT_SECONDS))


@contextmanager
def waiting_for_heartbeat() -> Iterator[None]:
    """Delays a RuntimeError until the heartbeat has had time to notice a lost rank.

    A lost rank fails a collective with a plain RuntimeError, like any other fault. Use this where
    `on_lost` ends the process, so that a lost rank gives its cause and no traceback.
    """
    try:
        yield
    except RuntimeError:
        if dist.is_initialized():
            time.sleep(_NOTICE_SECONDS)
        raise


class RankGroup(Ranks):
    def __init__(
        self,
        device: torch.device,
        place: Place,
        store: dist.Store | None,
        on_lost: Callable[[str], object],
    ) -> None:
        """Without a store, torchrun's rendezvous is used. A thread calls `on_lost(cause)`."""
        super().__init__(device)
        self.place = place
        if place.local_size == place.size and sys.platform == "linux":
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # Nothing needs to listen outside.
        timeout = timedelta(seconds=timeout_seconds())
        on_gpu = device.type == "cuda"
        dist.init_process_group(
            "nccl" if on_gpu else "gloo",
            store=store,
            rank=place.rank,
            world_size=place.size,
            timeout=timeout,
            device_id=device if on_gpu else None,
        )
        # An idle rank waits for its next plan in this process group, so it must not time out.
        self._control = dist.new_group(backend="gloo", timeout=_FOR_EVER)
        self._heartbeats = dist.new_group(backend="gloo", timeout=timeout)
        self._serving = True
        """False after a failed start-up, when the other ranks do not wait for plans."""
        self._encoder, self._decoder = PlanEncoder(), PlanDecoder()
        self._closing, self._lost = Event(), Event()
        self._heart = Thread(target=self._beat, args=(on_lost,), daemon=True)
        self._heart.start()

    def all_reduce(self, tensor: Tensor) -> None:
        if self.device.type == "cuda" or self.place.size == 2:
            dist.all_reduce(tensor)
            return
        # Gloo's order of adding depends on a value's place in the batch, and three terms show it.
        terms = [torch.empty_like(tensor) for _ in range(self.place.size)]
        dist.all_gather(terms, tensor)
        tensor.copy_(terms[0])
        for term in terms[1:]:
            tensor += term

    def broadcast(self, tensor: Tensor) -> None:
        dist.broadcast(tensor, src=0)

    def join_columns(self, tensor: Tensor) -> Tensor | None:
        if self.place.rank != 0:
            dist.gather(tensor, dst=0)
            return None
        parts = [torch.empty_like(tensor) for _ in range(self.place.size)]
        dist.gather(tensor, parts, dst=0)
        return torch.cat(parts, 1)

    def minimum(self, value: int) -> int:
        return _minimum(value, self._control)

    def new_agreement(self) -> Callable[[bool], bool]:
        group = dist.new_group(backend="gloo", timeout=_FOR_EVER)

        def all_true(condition: bool) -> bool:
            try:
                return bool(_minimum(condition, group))
            except RuntimeError:
                return False  # A rank is gone, which the heartbeat reports.

        return all_true

    @contextmanager
    def together(self) -> Iterator[None]:
        message = b""
        try:
            yield
        except StartupError as error:
            message = str(error).encode(errors="replace")[:_ERROR_BYTES]
        own = torch.tensor(list(message.ljust(_ERROR_BYTES)), dtype=torch.uint8)
        everyone = [torch.empty_like(own) for _ in range(self.place.size)]
        dist.all_gather(everyone, own, self._control)
        for rank, text in enumerate(everyone):
            reason = text.numpy().tobytes().strip().decode(errors="replace")
            if reason:
                self._serving = False
                raise StartupError(f"rank {rank}: {reason}")

    @contextmanager
    def running(self, plan: StepPlan) -> Iterator[None]:
        if not self.are_in_step:
            raise RuntimeError("the ranks are out of step after an error; start the engine again")
        self.are_in_step = False
        self._send_plan(plan)
        yield
        self.are_in_step = True
        self.raise_if_lost()

    def raise_if_lost(self) -> None:
        if self._lost.is_set():
            self.are_in_step = False
            raise RuntimeError("another rank is gone; start the engine again")

    def _send_plan(self, plan: StepPlan | None) -> None:
        """None tells the other ranks to stop. It goes as a message of zeros."""
        encoded = np.empty(0, np.int32) if plan is None else self._encoder.encode(plan)
        padding = np.zeros(max(0, _FIRST_MESSAGE - len(encoded)), np.int32)
        words = torch.from_numpy(np.concatenate([encoded, padding]))
        for message in (words[:_FIRST_MESSAGE], words[_FIRST_MESSAGE:]):
            if len(message):
                dist.broadcast(message, src=0, group=self._control)

    def receive_plan(self) -> StepPlan | None:
        """The next plan of rank 0, or None when it is time to stop."""
        words = self._receive(_FIRST_MESSAGE)
        if not words.any():
            return None
        missing = message_words(words) - _FIRST_MESSAGE
        if missing > 0:
            words = np.concatenate([words, self._receive(missing)])
        return self._decoder.decode(words)

    def close(self) -> None:
        """Returns when every rank has called it. Ranks that are out of step are not waited for."""
        if not self.are_in_step:
            return
        self.are_in_step = False
        if self.place.rank == 0 and self._serving:
            self._send_plan(None)
        self._closing.set()
        self._heart.join()
        dist.destroy_process_group()

    def _receive(self, count: int) -> np.ndarray:
        words = torch.empty(count, dtype=torch.int32)
        dist.broadcast(words, src=0, group=self._control)
        return words.numpy()

    def _beat(self, on_lost: Callable[[str], object]) -> None:
        """Sends a heartbeat every second, and so notices a dead rank by its closed sockets.

        The main thread would not notice while it is idle, or waiting inside NCCL.
        """
        try:
            all_closing = 0
            while not all_closing:
                all_closing = _minimum(self._closing.wait(_HEARTBEAT_SECONDS), self._heartbeats)
        except RuntimeError:
            self._lost.set()
            self.are_in_step = False
            on_lost("another rank is gone")
            if self.device.type == "cuda" and dist.group.WORLD is not None:
                # Ends the kernels that wait for the lost rank, and so frees the main thread. It
                # comes last, because it may not return while a graph that uses NCCL exists.
                dist.group.WORLD.abort()


def _minimum(value: int, group: dist.ProcessGroup) -> int:
    least = torch.tensor([int(value)])
    dist.all_reduce(least, dist.ReduceOp.MIN, group)
    return int(least)
