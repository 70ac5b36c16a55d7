"""Reads GGUF files. Private."""

__all__: list[str] = []
