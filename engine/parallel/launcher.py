"""Rank 0's side of tensor parallelism: joins torchrun's ranks, or starts the others itself."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress

import torch.distributed as dist
from msgspec import msgpack

from klpm.engine.errors import StartupError
from klpm.engine.machine import Place, torchrun_place
from klpm.engine.options import EngineOptions
from klpm.engine.parallel.group import RankGroup
from klpm.engine.parallel.meeting import Meeting
from klpm.engine.parallel.worker import LOST_ANOTHER_RANK, Assignment
from klpm.engine.runner.devices import choose_device
from klpm.engine.runner.ranks import Ranks

_EXIT_SECONDS = 3
_POLL_SECONDS = 0.05
_REAP_SECONDS = 1
"""How long to wait for a dead worker's exit status, which comes after its sockets close."""


def lead_ranks(path: str, options: EngineOptions, on_lost: Callable[[str], object]) -> Ranks:
    size = options.tensor_parallel_size or 1
    if size == 1:
        return Ranks(choose_device(options.device, Place()))
    place = torchrun_place()
    if place:
        meeting = Meeting(place)
        with meeting.preparing():
            device = choose_device(options.device, place)
        meeting.wait(device)
        return RankGroup(device, place, meeting.store, on_lost)
    return _OwnRanks(path, options, size, on_lost)


class _OwnRanks(RankGroup):
    """Rank 0 of a group whose other ranks are its child processes."""

    def __init__(
        self, path: str, options: EngineOptions, size: int, on_lost: Callable[[str], object]
    ) -> None:
        if dist.is_initialized():
            raise StartupError("--tensor-parallel-size: this process already has a process group")
        places = [
            Place(rank=rank, size=size, local_rank=rank, local_size=size) for rank in range(size)
        ]
        device = choose_device(options.device, places[0])
        self._folder = tempfile.TemporaryDirectory(prefix="klpm-")
        file = os.path.join(self._folder.name, "store")
        store = dist.FileStore(file, -1)  # With -1, any number of processes may open it.
        self._workers = [
            _start(
                Assignment(path=os.fsencode(path), options=options, place=place, store_file=file)
            )
            for place in places[1:]
        ]

        def lose(cause: str) -> None:
            cause = self._failed_worker(_REAP_SECONDS) or cause
            self._end_workers(0)
            on_lost(cause)

        try:
            # Adding 0 reads the count, to which each worker adds 1.
            while store.add("started", 0) < size - 1:
                if failure := self._failed_worker(0):
                    raise StartupError(f"{failure} while it was starting")
                time.sleep(_POLL_SECONDS)
            super().__init__(device, places[0], store, lose)
        except BaseException:
            self._end_workers(0)
            raise

    def close(self) -> None:
        super().close()
        self._end_workers(_EXIT_SECONDS)

    def _failed_worker(self, seconds: float) -> str | None:
        """Says how a worker ended, if one does so within `seconds` for a reason of its own."""
        deadline = time.monotonic() + seconds
        while True:
            for rank, worker in enumerate(self._workers, start=1):
                code = worker.poll()
                if code is not None and code != LOST_ANOTHER_RANK:
                    how = "was killed by signal" if code < 0 else "exited with status"
                    return f"rank {rank} {how} {abs(code)}"
            if time.monotonic() >= deadline:
                return None
            time.sleep(_POLL_SECONDS)

    def _end_workers(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for worker in self._workers:
            with suppress(subprocess.TimeoutExpired):
                worker.wait(max(0, deadline - time.monotonic()))
            worker.kill()
            worker.wait()
        self._workers = []
        self._folder.cleanup()


def _start(assignment: Assignment) -> "subprocess.Popen[str]":
    """Starts a worker, which exits when its stdin closes. It is kept from getting our Ctrl-C."""
    command = [sys.executable, "-P", "-m", "klpm.engine.parallel.worker"]
    worker = subprocess.Popen(command, stdin=subprocess.PIPE, text=True, process_group=0)
    print(msgpack.encode(assignment).hex(), file=worker.stdin, flush=True)
    return worker
