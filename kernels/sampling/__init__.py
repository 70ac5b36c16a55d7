"""The rules by which all backends edit logits and pick tokens. Private."""

__all__: list[str] = []
