"""Turns logits into tokens. Private: may change in any release."""

__all__: list[str] = []
