"""The Triton backend. Private: may change in any release."""

__all__: list[str] = []
