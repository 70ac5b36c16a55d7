"""Finds a model and reads its files. Private."""

__all__: list[str] = []
