"""The `klpm` command. Its flags are public; its Python is not."""

__all__: list[str] = []
