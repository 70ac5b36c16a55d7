"""Checks the priorities that callers give. Lower runs first."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

from klpm.engine.errors import InvalidRequestError
from klpm.engine.options import SchedulerOptions

Priorities = int | Sequence[int] | None
"""One for all prompts, or one for each. None is vLLM's way to give none."""

_LOWEST, _HIGHEST = -(2**63), 2**63 - 1


def one_for_each(priority: Priorities, count: int) -> list[int]:
    """The values themselves are left to `checked_priority`."""
    if priority is None:
        return [0] * count
    if not isinstance(priority, Iterable):
        return [priority] * count
    if isinstance(priority, str | bytes | Mapping):
        raise InvalidRequestError("priority must be an integer or a list of them", "priority")
    priorities = list(priority)
    if len(priorities) != count:
        message = f"priority has {len(priorities)} entries for {count} prompts"
        raise InvalidRequestError(message, "priority")
    return priorities


def checked_priority(priority: object, scheduling: SchedulerOptions) -> int:
    if (
        not isinstance(priority, Integral)
        or isinstance(priority, bool)
        or not _LOWEST <= int(priority) <= _HIGHEST
    ):
        message = f"priority must be an integer from {_LOWEST} to {_HIGHEST}"
        raise InvalidRequestError(message, "priority")
    is_auto = scheduling.scheduling_policy == "klpm" and scheduling.cycle_length is None
    if priority != 0 and not is_auto:
        message = "a priority other than 0 needs --k auto, with --scheduling-policy klpm"
        raise InvalidRequestError(message, "priority")
    return int(priority)
