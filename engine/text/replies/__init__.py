"""Parses and constrains replies: stop strings, reasoning, tool calls and grammars. Private."""

__all__: list[str] = []
