"""The loop of every rank but 0: runs the plans that rank 0 sends, and decides nothing."""

import logging
import os
import signal
import sys
from collections.abc import Callable
from threading import Thread
from typing import NoReturn

import torch
import torch.distributed as dist
from msgspec import Struct, msgpack

from klpm.engine.errors import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.machine import Place
from klpm.engine.model.sharding import Shard
from klpm.engine.options import EngineOptions
from klpm.engine.parallel.group import RankGroup, waiting_for_heartbeat
from klpm.engine.runner.devices import choose_device
from klpm.engine.startup.build import start_runner

logger = logging.getLogger("klpm")

LOST_ANOTHER_RANK = 3
"""The exit status of a worker that stops because another rank has. Rank 0 reports the cause."""


class Assignment(Struct):
    """What rank 0 tells a worker that it starts."""

    path: bytes
    options: EngineOptions
    place: Place
    store_file: str


def exit_because_a_rank_is_lost(cause: str) -> NoReturn:
    logger.error("Stopping, because %s", cause)
    os._exit(1)  # The main thread may be in a collective that will never return.


@waiting_for_heartbeat()
@torch.inference_mode()
def run_worker(
    path: str,
    options: EngineOptions,
    place: Place,
    store: dist.Store | None,
    on_lost: Callable[[str], NoReturn] = exit_because_a_rank_is_lost,
) -> None:
    config = load_config(path)
    Shard.of(config, place.rank, place.size)  # Refuses a bad size before joining the group.
    device = choose_device(options.device, place)
    ranks = RankGroup(device, place, store, on_lost)
    try:
        runner = start_runner(path, config, options, ranks)
    except StartupError:
        ranks.close()
        raise
    while (plan := ranks.receive_plan()) is not None:
        for _ in runner.run(plan):  # Rank 0 needs our part of each slice of the logits.
            pass
    runner.close()
    ranks.close()


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Dies by the signal, without a traceback.
    assignment = msgpack.decode(bytes.fromhex(sys.stdin.readline()), type=Assignment)
    Thread(target=_exit_with_parent, daemon=True).start()
    store = dist.FileStore(assignment.store_file, -1)
    store.add("started", 1)
    try:
        run_worker(
            os.fsdecode(assignment.path),
            assignment.options,
            assignment.place,
            store,
            on_lost=lambda cause: os._exit(LOST_ANOTHER_RANK),
        )
    except StartupError:
        sys.exit(1)  # Rank 0 reports it.


if __name__ == "__main__":
    _main()
