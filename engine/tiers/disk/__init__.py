"""The KV cache's files: their format, their folder and the disk's threads. Needs no torch."""

__all__: list[str] = []
