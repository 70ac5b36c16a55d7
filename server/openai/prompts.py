"""The types of fields that hold prompts, in completions, scoring and embeddings."""

from typing import Annotated, Any

from pydantic import Field

from klpm.engine import limits
from klpm.server.http.fields import TokenIds, must_be

Prompt = str | TokenIds
Prompts = Annotated[list[Prompt], Field(max_length=limits.MAX_SEQUENCES, fail_fast=True)]
OneOrMorePrompts = Annotated[
    Prompt | Prompts,
    must_be(f"a string, a list of token ids, or a list of up to {limits.MAX_SEQUENCES} of those"),
]


def as_list(given: Any) -> list[Prompt]:
    """A list of integers is one prompt, and so is an empty list."""
    if isinstance(given, list) and given and not isinstance(given[0], int):
        return given
    return [given]
