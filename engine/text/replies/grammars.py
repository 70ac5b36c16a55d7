"""Writes llguidance grammars, and refuses those that it could not enforce."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from json import dumps
from typing import Any, TypeVar

from llguidance import LLMatcher
from llguidance.gbnf_to_lark import any_to_lark
from msgspec import json

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError

# With free whitespace, a model can fill its whole reply with newlines.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
_STACK_BYTES = 64 << 20
_STACK_SIZE_LOCK = threading.Lock()

T = TypeVar("T")


def json_rule(schema: Mapping[str, Any], param: str, strict: bool) -> str:
    """The right side of a Lark rule. Unless `strict`, it skips what cannot be enforced."""
    try:
        text = json.encode({**schema, "x-guidance": {**_LAYOUT, "lenient": not strict}}).decode()
    except (TypeError, ValueError, RecursionError):
        raise InvalidRequestError(f"{param} must hold a JSON schema", param) from None
    return f"%json {text}"


def answer_rule(constraint: Mapping[str, Any], param: str, strict: bool) -> str:
    """`constraint` is as `SamplingParams.structured_outputs`, which has checked its types."""
    ((kind, value),) = constraint.items()
    if kind == "json":
        return json_rule(value, param, strict)
    if kind == "choice":
        return " | ".join(dumps(option, ensure_ascii=False) for option in value)
    limits.at_most(param, len(value), limits.MAX_SCHEMA_BYTES, "characters")
    try:
        if kind == "regex":
            (grammar,) = json.decode(LLMatcher.grammar_from_regex(value))["grammars"]
            lark = grammar["lark_grammar"]
        else:
            lark = any_to_lark(value)
    except Exception as error:  # The converter raises plain Exception.
        raise _unenforceable(param, str(error)) from None
    return f"%lark {{\n{lark}\n}}"


def checked_grammar(rules: Mapping[str, str], param: str) -> str:
    """Can take a while, and releases the GIL meanwhile."""
    lark = "".join(f"{name}: {rule}\n" for name, rule in rules.items())
    try:
        size = len(lark.encode())
    except UnicodeEncodeError:
        raise InvalidRequestError(f"{param} must not hold a lone surrogate", param) from None
    limits.at_most(param, size, limits.MAX_SCHEMA_BYTES, "bytes of schema")
    limits.at_most(param, lark.count("{"), limits.MAX_SCHEMA_OBJECTS, "objects in its schemas")
    grammar = LLMatcher.grammar_from_lark(lark)
    failed, messages = on_deep_stack(LLMatcher.validate_grammar_with_warnings, grammar)
    if failed:
        raise _unenforceable(param, messages[0])
    return grammar


def _unenforceable(param: str, message: str) -> InvalidRequestError:
    reason = message.partition("\n")[0][:300].encode(errors="replace").decode()
    return InvalidRequestError(f"{param} cannot be enforced: {reason}", param)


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
