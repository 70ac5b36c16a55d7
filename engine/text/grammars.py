"""Writes llguidance grammars, and refuses those that it could not enforce."""

import json
from collections.abc import Mapping
from typing import Any

from llguidance import LLMatcher

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError

# With free whitespace, a model can fill its whole reply with newlines.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}


def json_rule(schema: Mapping[str, Any], param: str) -> str:
    """The right side of a Lark rule."""
    try:
        text = json.dumps({**schema, "x-guidance": _LAYOUT}, allow_nan=False)
    except (TypeError, ValueError, RecursionError):
        raise InvalidRequestError(f"{param} must hold a JSON schema", param) from None
    return f"%json {text}"


def json_grammar(schema: Mapping[str, Any], param: str) -> str:
    return checked_grammar({"start": json_rule(schema, param)}, param)


def checked_grammar(rules: Mapping[str, str], param: str) -> str:
    """Can take a while, and releases the GIL meanwhile."""
    lark = "".join(f"{name}: {rule}\n" for name, rule in rules.items())
    limits.at_most(param, len(lark), limits.MAX_SCHEMA_BYTES, "bytes of schema")
    grammar = LLMatcher.grammar_from_lark(lark)
    failed, messages = LLMatcher.validate_grammar_with_warnings(grammar)
    if failed:
        reason = messages[0].splitlines()[0][:300]
        raise InvalidRequestError(f"{param} cannot be enforced: {reason}", param)
    return grammar
