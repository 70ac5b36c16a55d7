"""Finds a model's files from what the user typed, and downloads them. Private."""
