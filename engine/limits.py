"""Caps that keep one request from becoming unbounded work. Each is well above real use."""

from klpm.engine.errors import InvalidRequestError

MAX_N = 128
MAX_SEQUENCES = 1024
"""In one HTTP request: prompts times n, or items to score."""
MAX_TOP_LOGPROBS = 20
MAX_LOGPROB_ENTRIES = 2**21
"""In one HTTP request: echoed prompt tokens, each with its top tokens."""
MAX_STOP_STRINGS = 64
MAX_STOP_LENGTH = 1024
MAX_LISTED_TOKENS = 1024
"""In logit_bias, stop_token_ids and label_token_ids."""
MAX_SCHEMA_BYTES = 256 << 10
MAX_TOOLS = 128
MAX_MESSAGES = 10_000
MAX_BODY_BYTES = 16 << 20
MAX_JSON_DEPTH = 64


def at_most(param: str, count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise InvalidRequestError(f"{param} has {count} {unit}, and the limit is {limit}", param)
