"""Gives freed memory back to the system."""

import ctypes


def trim_heap() -> None:
    """glibc keeps what is freed, which after building a tokenizer is more than the tokenizer."""
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if malloc_trim is not None:
        malloc_trim(0)
