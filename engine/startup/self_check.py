"""Checks kernels and graphs on a GPU at start-up, and makes all ranks fall back together."""

import logging
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from threading import Event, Thread
from typing import NoReturn

import torch

from klpm.engine.errors import StartupError
from klpm.engine.runner.ranks import Ranks
from klpm.kernels.checks import Check, check_kernels
from klpm.kernels.interface import Backend
from klpm.kernels.notices import framed
from klpm.kernels.reference import reference_for

logger = logging.getLogger("klpm")
_MEETING_SECONDS = 30.0
"""How long a rank that has failed waits for the others to finish the same action."""


def verified(backend: Backend, ranks: Ranks) -> Backend:
    """The backend if its kernels agree with the reference on every rank, or else the reference."""
    all_have_it = ranks.all_true(backend.name != "reference")
    if backend.name != "reference" and not all_have_it:
        headline = "Falling back to reference execution, which is much slower."
        logger.warning("%s", framed(headline, "Another rank cannot run the kernels; see its log."))
    if all_have_it and passes(lambda: check_kernels(backend), ranks, fallback="reference"):
        return backend
    return reference_for(backend.config)


def passes(run_checks: Callable[[], Iterable[Check]], ranks: Ranks, fallback: str) -> bool:
    """Whether the checks pass on every rank. If not, logs that `fallback` will be used."""
    try:
        faults = [str(check) for check in run_checks() if not check.passed]
    except Exception as error:  # Such as a compiler error on a GPU that we have not seen.
        faults = [f"{type(error).__name__}: {error}"]
    if ranks.all_true(not faults):
        return True
    message = framed(
        f"SELF-CHECK FAILED. Falling back to {fallback} execution, which is much slower.",
        "\n".join(faults) or "The fault is on another rank.",
        "Please report this with the output of `klpm doctor`.",
    )
    logger.error("%s", message)
    return False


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
