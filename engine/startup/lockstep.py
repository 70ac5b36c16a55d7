"""Start-up work with collectives in it, which may fail on some ranks and not on others."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from threading import Event, Thread
from typing import NoReturn

import torch

from klpm.engine.errors import StartupError
from klpm.engine.runner.ranks import Ranks

logger = logging.getLogger("klpm")

_MEETING_SECONDS = 30.0
"""How long a rank that has failed waits for the others to finish the same action."""


def succeeds_on_all_ranks(action: Callable[[], object], ranks: Ranks, purpose: str) -> bool:
    """Runs the action, and gives every rank the same answer.

    A rank that fails may leave the others in a collective, where nothing can reach them. So it
    shows its error at once, and ends start-up if they do not come to hear of it.
    """
    try:
        action()
    except Exception as error:  # Such as a compiler error on a GPU that we have not seen.
        logger.exception("Rank %d failed to %s", ranks.place.rank, purpose)
        if ranks.place.size > 1 and not _tell_the_others(ranks):
            first_line = str(error).partition("\n")[0]
            _stop(ranks, f"failed to {purpose}: {type(error).__name__}: {first_line}")
        return False
    try:
        return ranks.all_true(True)
    except RuntimeError:
        _stop(ranks, f"lost another rank while they tried to {purpose}")


def _tell_the_others(ranks: Ranks) -> bool:
    """Whether they heard it in time. It waits in a thread, since neither wait can be ended."""
    heard = Event()

    def tell() -> None:
        with suppress(RuntimeError):  # The device is broken, or a rank is gone.
            if ranks.device.type == "cuda":
                # A collective that only this rank has queued would be paired with a later one.
                torch.cuda.synchronize(ranks.device)
            ranks.all_true(False)
            heard.set()

    thread = Thread(target=tell, daemon=True)
    thread.start()
    thread.join(_MEETING_SECONDS)
    return heard.is_set()


def _stop(ranks: Ranks, reason: str) -> NoReturn:
    ranks.are_in_step = False
    message = f"rank {ranks.place.rank} {reason}; --enforce-eager starts without graphs"
    if ranks.place.rank == 0:
        raise StartupError(message)
    logger.error("Stopping, because %s", message)
    os._exit(1)  # The others notice the closed sockets. An orderly exit could wait for them.
