"""The HTTP server. Its routes are public; its Python is not."""

__all__: list[str] = []
