"""Runs a step plan through the model. Private."""

__all__: list[str] = []
