"""Reads GGUF files. Private."""
