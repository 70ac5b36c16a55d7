"""How fast a tier has been of late."""

import time

_ASSUMED_BYTES = 16 << 20
"""The weight of the assumed speed. Far smaller transfers say little about the real one."""
_KEPT_PER_TRANSFER = 0.8
_HALF_LIFE_SECONDS = 30
"""A tier that was too slow to use is not measured again until its bad figures have faded."""


class Speed:
    def __init__(self, assumed_bytes_per_second: float) -> None:
        self._assumed_seconds = _ASSUMED_BYTES / assumed_bytes_per_second
        self._bytes = self._seconds = 0.0
        self._observed_at = time.monotonic()

    def observe(self, size: int, seconds: float) -> None:
        kept = _KEPT_PER_TRANSFER * self._freshness()
        self._bytes = kept * self._bytes + size
        self._seconds = kept * self._seconds + seconds
        self._observed_at = time.monotonic()

    def seconds_for(self, size: int) -> float:
        weight = self._freshness()
        seconds = self._assumed_seconds + weight * self._seconds
        return size * seconds / (_ASSUMED_BYTES + weight * self._bytes)

    def _freshness(self) -> float:
        return 0.5 ** ((time.monotonic() - self._observed_at) / _HALF_LIFE_SECONDS)
