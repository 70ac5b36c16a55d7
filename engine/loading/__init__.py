"""Finds a model and reads its files. Private."""
