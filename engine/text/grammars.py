"""Writes llguidance grammars, and refuses those that it could not enforce."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from llguidance import LLMatcher
from msgspec import json

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError

# With free whitespace, a model can fill its whole reply with newlines.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
_STACK_BYTES = 64 << 20
_STACK_SIZE_LOCK = threading.Lock()

T = TypeVar("T")


def json_rule(schema: Mapping[str, Any], param: str) -> str:
    """The right side of a Lark rule."""
    try:
        text = json.encode({**schema, "x-guidance": _LAYOUT}).decode()
    except (TypeError, ValueError, RecursionError):
        raise InvalidRequestError(f"{param} must hold a JSON schema", param) from None
    return f"%json {text}"


def json_grammar(schema: Mapping[str, Any], param: str) -> str:
    return checked_grammar({"start": json_rule(schema, param)}, param)


def checked_grammar(rules: Mapping[str, str], param: str) -> str:
    """Can take a while, and releases the GIL meanwhile."""
    lark = "".join(f"{name}: {rule}\n" for name, rule in rules.items())
    limits.at_most(param, len(lark.encode()), limits.MAX_SCHEMA_BYTES, "bytes of schema")
    limits.at_most(param, lark.count("{"), limits.MAX_SCHEMA_OBJECTS, "objects in its schemas")
    grammar = LLMatcher.grammar_from_lark(lark)
    failed, messages = on_deep_stack(LLMatcher.validate_grammar_with_warnings, grammar)
    if failed:
        reason = messages[0].splitlines()[0][:300]
        raise InvalidRequestError(f"{param} cannot be enforced: {reason}", param)
    return grammar


def on_deep_stack(compile: Callable[[str], T], grammar: str) -> T:
    """llguidance follows each `$ref` by recursion, and a long chain overflows a usual stack."""
    with ThreadPoolExecutor(1) as pool:
        with _STACK_SIZE_LOCK:  # The setting is the whole process's.
            usual = threading.stack_size(_STACK_BYTES)
            try:
                result = pool.submit(compile, grammar)
            finally:
                threading.stack_size(usual)
        return result.result()
