"""Caps that keep one request from becoming unbounded work. Each is well above real use."""

from klpm.engine.errors import InvalidRequestError

MAX_N = 128
MAX_SEQUENCES = 1024
"""In one HTTP request: prompts times n, or items to score."""
MAX_EMBEDDING_INPUTS = 2048
MAX_TOP_LOGPROBS = 20
MAX_LOGPROB_ENTRIES = 2**22
"""In one HTTP request: the tokens that could get logprobs, each counted with its top tokens."""
MAX_SCORING_SIZE = 2**25
"""Characters or token ids in all items, each with the query."""
MAX_STOP_STRINGS = 64
MAX_STOP_LENGTH = 1024
MAX_LISTED_TOKENS = 1024
"""In logit_bias, stop_token_ids and label_token_ids."""
MAX_ALLOWED_TOKENS = 2**14
MAX_SCHEMA_BYTES = 256 << 10
MAX_SCHEMA_OBJECTS = 2048
"""Compile time grows faster than the number of objects, and the stack grows in proportion."""
MAX_GRAMMAR_ALTERNATIVES = 2**13
MAX_TOOLS = 1024
MAX_MESSAGES = 10_000
MAX_ARGUMENT_VALUES = 2**18
"""Commas and opening brackets in the arguments of a conversation's past tool calls."""
MAX_BODY_BYTES = 16 << 20
MAX_JSON_DEPTH = 64
MAX_JSON_CONTAINERS = 2**17
MAX_JSON_KEYS = 2**17
MAX_JSON_VALUES = 2**21
MAX_TOKENIZE_TOKENS = 2**18
"""For /tokenize and /detokenize, unless the context is longer."""


def at_most(param: str, count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise InvalidRequestError(f"{param} has {count} {unit}, and the limit is {limit}", param)
