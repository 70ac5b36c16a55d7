"""A process's place among the ranks, and how torchrun announces it. No torch here."""

import os

from msgspec import Struct


class Place(Struct, frozen=True):
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    """Ranks on this machine."""


def torchrun_place() -> Place | None:
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    names = "RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE"
    return Place(*(int(os.environ[name]) for name in names))
