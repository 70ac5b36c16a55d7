"""On a GPU, start-up trusts no kernel or graph that it has not compared with plain PyTorch."""

import logging
from collections.abc import Callable, Iterable

from klpm.engine.runner.ranks import Ranks
from klpm.kernels.checks import Check, check_kernels
from klpm.kernels.interface import Backend
from klpm.kernels.reference import ReferenceBackend

logger = logging.getLogger("klpm")


def verified(backend: Backend, ranks: Ranks) -> Backend:
    """The backend if its kernels agree with the reference on every rank, or else the reference."""
    all_have_it = ranks.minimum(backend.name != "reference")
    if all_have_it and passes(lambda: check_kernels(backend), ranks, "reference"):
        return backend
    return ReferenceBackend(backend.config)


def passes(run_checks: Callable[[], Iterable[Check]], ranks: Ranks, fallback: str) -> bool:
    try:
        faults = [str(check) for check in run_checks() if not check.passed]
    except Exception as error:  # Such as a compiler error on a GPU that we have not seen.
        faults = [f"{type(error).__name__}: {error}"]
    if ranks.minimum(not faults):
        return True
    logger.error(
        "\n%s\nSELF-CHECK FAILED. Falling back to %s execution, which is much slower.\n%s\n"
        "Please report this with the output of `klpm doctor`.\n%s",
        *("!" * 80, fallback, "\n".join(faults) or "The fault is on another rank.", "!" * 80),
    )
    return False
