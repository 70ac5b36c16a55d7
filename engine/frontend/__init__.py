"""Turns requests into the engine's submissions, and its events back into text.

`LLM` and the server share this path. It needs no torch and knows no API dialect. Private.
"""
