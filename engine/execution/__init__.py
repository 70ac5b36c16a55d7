"""From a step plan to sampled tokens. Private: may change in any release."""

__all__: list[str] = []
