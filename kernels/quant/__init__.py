"""The quantized block types, which all backends share. Private."""

__all__: list[str] = []
