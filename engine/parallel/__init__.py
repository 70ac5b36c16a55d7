"""Tensor parallelism: the group of ranks, its launch and the worker loop. Private."""

__all__: list[str] = []
