"""Keeps KV pages below the pool: in host memory, and on a disk. Private."""

__all__: list[str] = []
