"""Runs a step plan through the model. Private."""
