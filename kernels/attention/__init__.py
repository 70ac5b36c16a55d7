"""The attention plan and the KV pool, which all backends share. Private."""

__all__: list[str] = []
