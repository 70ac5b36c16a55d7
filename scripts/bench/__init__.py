"""The benchmarks behind `klpm bench`."""

__all__: list[str] = []
