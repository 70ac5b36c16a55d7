"""Parses and constrains replies: stop strings, reasoning, tool calls and grammars. Private."""
