"""The socket to the engine process, and both of its ends."""

__all__: list[str] = []
