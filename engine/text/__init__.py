"""From text to tokens and back. Private: may change in any release."""

__all__: list[str] = []
