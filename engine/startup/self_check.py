"""On a GPU, start-up trusts no kernel or graph that it has not compared with plain PyTorch."""

import logging
from collections.abc import Callable, Iterable

from klpm.engine.runner.ranks import Ranks
from klpm.kernels.checks import Check, check_kernels
from klpm.kernels.interface import Backend
from klpm.kernels.notices import framed
from klpm.kernels.reference import reference_for

logger = logging.getLogger("klpm")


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
