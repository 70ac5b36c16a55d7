"""From a plain request to the engine's submissions, and from its events back to text.

`LLM` and the server share this path. It needs no torch and knows no API dialect. Private.
"""

__all__: list[str] = []
