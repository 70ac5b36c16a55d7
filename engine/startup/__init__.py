"""Builds the runner, sizes memory and checks the kernels. Private."""

__all__: list[str] = []
