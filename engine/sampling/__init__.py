"""From logits to tokens. Private."""

__all__: list[str] = []
