"""From a caller's request to the engine and back. Private."""

__all__: list[str] = []
