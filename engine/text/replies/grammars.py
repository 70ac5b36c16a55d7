"""Writes a reply's llguidance grammar: any reasoning, and then an answer or tool calls."""

import re
import threading
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from json import dumps
from typing import Any, TypeVar

from llguidance import LLMatcher
from llguidance.gbnf_to_lark import any_to_lark
from msgspec import json

from klpm.engine import limits
from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.replies.reasoning import Reasoning
from klpm.engine.text.replies.schemas import (
    properties_of,
    required_keys,
    resolved,
    types_of,
    with_declared_keys_only,
)
from klpm.engine.text.replies.tool_calls import QUOTE, Schema, ToolFormat, marked
from klpm.engine.text.replies.tool_parser import Callables

# With free whitespace, a model can fill its whole reply with newlines.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
ANY_TEXT = "/(?s:.*)/"
_TAG = re.compile(r"(\[[A-Z_/]+\]|<[^<>\s]+>)")
_PARAMETER_END = dumps("\n</parameter>\n")
_STRING_KEYWORDS = frozenset({"pattern", "format", "minLength", "maxLength", "anyOf", "oneOf"})
_OBJECT_KEYWORDS = frozenset(
    {"$ref", "allOf", "anyOf", "oneOf", "patternProperties", "minProperties", "maxProperties"}
)
_UNMARKED_KEYWORDS = ((_STRING_KEYWORDS | _OBJECT_KEYWORDS) - {"anyOf", "oneOf"}) | {
    "prefixItems", "minItems", "maxItems", "uniqueItems",
}  # fmt: skip
_DEEPEST, _MARKED_VALUE_CHARACTERS = 12, 16
"""Marked arguments follow a schema to this depth, and each value counts as so much of its size."""
_STACK_BYTES = 64 << 20
_STACK_SIZE_LOCK = threading.Lock()

T = TypeVar("T")


def _json_rule(schema: Mapping[str, Any], param: str, strict: bool) -> str:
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
        return _json_rule(value, param, strict)
    if kind == "choice":
        # As one terminal, the options cost the parser one alternative, however many there are.
        options = " | ".join(dumps(option, ensure_ascii=False) for option in value)
        return f"%lark {{\nstart: OPTION\nOPTION: {options}\n}}"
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


def _checked_grammar(rules: Mapping[str, str], param: str) -> str:
    """Refuses a grammar that llguidance cannot enforce. It can be slow, and releases the GIL."""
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
    """Compiles in a thread with a large stack, since llguidance recurses for each `$ref`."""
    with ThreadPoolExecutor(1) as pool:
        with _STACK_SIZE_LOCK:  # The setting applies to the whole process.
            usual = threading.stack_size(_STACK_BYTES)
            try:
                result = pool.submit(compile, grammar)
            finally:
                threading.stack_size(usual)
        return result.result()


class ReplyGrammar:
    """Gathers Lark rules. A tag that is one of the `added` tokens matches only by its id."""

    def __init__(self, added: Mapping[str, int], reasoning: Reasoning | None) -> None:
        self._reasoning = reasoning
        self._argument_characters = 0
        self._added = added
        self._rules: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self._alternatives: list[str] = []

    def allow_answer(self, rule: str) -> None:
        self._alternatives.append(self._define("answer", rule))

    def allow_calls(self, callables: Callables, strict: Collection[str], amid_text: bool) -> None:
        """With `amid_text`, any text is allowed, and only `strict` functions keep their schemas."""
        format = callables.format
        functions = []
        for name, schema in callables.functions.items():
            is_free = amid_text and name not in strict
            arguments = {} if is_free else with_declared_keys_only(schema)
            functions.append(self._function(format, name, arguments, name in strict))
        named = self._define("function", " | ".join(functions))
        head = format.pieces[0]
        function = f"{_literal(head)} {named}"
        several = callables.several and format.is_parallel
        if format.is_list:
            more = f"({_literal(format.separator)} {function})*" if several else ""
            body = f'" "? "[" {function} {more} "]"'
        else:
            body = f"{function} {self._tag(format.closing)}"

        if amid_text and format.opening:
            headless = f"{named} {self._tag(format.closing)}"
            calls = [
                f"{self._text_through(opening)} {headless if opening == head.strip() else body}"
                for opening in format.openings
            ]
            text = self._text_without(format.opening)
            self._alternatives.append(f"({' | '.join(calls)}){'*' if several else '?'} {text}")
            return
        call = self._define("call", f"{self._tag(format.opening)} {body}")
        if several and not format.is_list:
            call = f"{call} ({self._tag(format.separator)} {call})*"
        self._alternatives.append(call)
        if amid_text:
            self._alternatives.append(self._text_without_leading_brace())

    def checked(self, param: str) -> str:
        start = " | ".join(self._alternatives)
        if self._reasoning:
            start = f"{self._thought(self._reasoning)} ({start})"
        return _checked_grammar({"start": start, **self._rules}, param)

    def _thought(self, reasoning: Reasoning) -> str:
        opening, closing = reasoning.tags
        rest = rf"{self._text_through(closing)} /\n{{1,2}}/?"
        return rest if reasoning.is_open else f"({self._tag(opening)} {rest})?"

    def _function(self, format: ToolFormat, name: str, schema: Schema, strict: bool) -> str:
        """A call's body, from its name on."""
        before, after = format.around(name)
        if format.arguments == "xml":
            arguments = self._parameters(schema, strict)
        elif format.arguments == "marked":
            arguments = self._marked({"type": "object", **schema}, schema, strict, depth=0)
        else:
            arguments = self._json({"type": "object", **schema}, strict)
        before = before.removeprefix(format.pieces[0])
        return f"{self._tag(before)} {arguments} {_literal(after)}"

    def _parameters(self, schema: Schema, strict: bool) -> str:
        """Arguments as XML, in the order of the schema."""
        if strict:
            _refuse_keywords(schema.keys() & _OBJECT_KEYWORDS)
        free_value = self._define("value", f"{ANY_TEXT} {_PARAMETER_END}", is_lazy=True)
        if "properties" not in schema:
            return rf'("<parameter=" /[^<>\n]+/ ">\n" {free_value})*'
        definitions = {key: schema[key] for key in ("$defs", "definitions") if key in schema}
        required = required_keys(schema)
        parameters = []
        for key, declared in properties_of(schema).items():
            own = resolved(declared, schema)
            options = [own["const"]] if "const" in own else own.get("enum")
            if types_of(own, schema) != {"string"}:
                value = f"{self._json({**definitions, **own}, strict)} {_PARAMETER_END}"
            elif isinstance(options, list) and options:
                value = f"({' | '.join(map(_literal, options))}) {_PARAMETER_END}"
            else:
                if strict:
                    _refuse_keywords(own.keys() & _STRING_KEYWORDS)
                value = free_value
            start = _literal(f"<parameter={key}>\n")
            parameters.append(f"({start} {value}){'' if key in required else '?'}")
        return " ".join(parameters)

    def _marked(self, declared: object, root: Schema, strict: bool, depth: int) -> str:
        """A value of marked arguments. An object's keys are sorted, as the template has them."""
        schema, quote = resolved(declared, root), self._tag(QUOTE)
        self._count_characters(_MARKED_VALUE_CHARACTERS)
        if strict:
            _refuse_keywords(schema.keys() & _UNMARKED_KEYWORDS if depth < _DEEPEST else {"$ref"})
        options = [schema["const"]] if "const" in schema else schema.get("enum")
        if isinstance(options, list) and options:
            return f"({' | '.join(self._tag(marked(option)) for option in options)})"
        inner = partial(self._marked, root=root, strict=strict, depth=depth + 1)
        alternatives, types = schema.get("anyOf", schema.get("oneOf")), schema.get("type")
        if isinstance(types, list):
            alternatives = [{**schema, "type": each} for each in types]
        if depth >= _DEEPEST:
            return self._any_marked()
        if isinstance(alternatives, list) and alternatives:
            return f"({' | '.join(map(inner, alternatives))})"
        if types == "string":
            return f"{quote} {self._text_through(QUOTE)}"
        if types in ("number", "integer", "boolean", "null"):
            return self._json(schema, strict)
        if types == "array":
            item = self._define("item", inner(schema.get("items")))
            return f'"[" ({item} ("," {item})*)? "]"'
        if "properties" not in schema:
            value = self._any_marked()
            return "any_object" if types == "object" else value
        # From the last key on: the keys after one that was written, and those with none before.
        after = first = ""
        required = required_keys(schema)
        for key in sorted(properties_of(schema), key=str.lower, reverse=True):
            pair = self._define("pair", f"{_literal(key + ':')} {inner(schema['properties'][key])}")
            is_optional = key not in required
            own = f"{pair} {after}"
            first = self._define("first", f"{own} | {first}" if is_optional and first else own)
            after = self._define("after", f'("," {pair}){"?" * is_optional} {after}')
        is_optional = bool(first) and required.isdisjoint(properties_of(schema))
        return f'"{{" {first}{"?" * is_optional} "}}"'

    def _any_marked(self) -> str:
        text = f"{self._tag(QUOTE)} {self._text_through(QUOTE)}"
        plain = self._json({"type": ["number", "boolean", "null"]}, strict=False)
        self._rules["any_pair"] = '/[^:,{}<]+/ ":" any_value'
        self._rules["any_object"] = '"{" (any_pair ("," any_pair)*)? "}"'
        items = '"[" (any_value ("," any_value)*)? "]"'
        self._rules["any_value"] = f"{text} | {plain} | any_object | {items}"
        return "any_value"

    def _json(self, schema: Schema, strict: bool) -> str:
        rule = _json_rule(schema, "tools", strict)
        self._count_characters(len(rule))
        return self._define("arguments", rule)

    def _count_characters(self, count: int) -> None:
        """Arguments repeat the schema's definitions, so the size is checked as it grows."""
        self._argument_characters += count
        size = self._argument_characters
        limits.at_most("tools", size, limits.MAX_SCHEMA_BYTES, "bytes of schema")

    def _text_without_leading_brace(self) -> str:
        rule = r"/\s*([^\s{](?s:.*))?/"
        if self._reasoning:  # Or reasoning would pass for text, and a call after it go unchecked.
            rule += rf" & ~(/\s*/ {_literal(self._reasoning.tags.opening)} {ANY_TEXT})"
        self._rules["NO_CALL"] = rule
        return "NO_CALL"

    def _text_through(self, tag: str) -> str:
        """Any text, up to and with the first `tag`."""
        if tag in self._added:
            return f"{self._text_without(tag)} {self._tag(tag)}"
        return self._define("through", f"{ANY_TEXT} {_literal(tag)}", is_lazy=True)

    def _text_without(self, tag: str) -> str:
        if tag not in self._added:
            return ANY_TEXT  # The lazy rule of `_text_through` wins as soon as the tag is whole.
        name = f"TEXT_WITHOUT_{self._added[tag]}"
        self._rules[name] = f"{ANY_TEXT} & ~({ANY_TEXT} {_literal(tag)} {ANY_TEXT})"
        return name

    def _tag(self, tag: str) -> str:
        """Text in which there may be added tokens."""
        pieces, literal = [], ""
        for piece in _TAG.split(tag):
            if piece in self._added:
                pieces += [_literal(literal), f"<[{self._added[piece]}]>"]
                literal = ""
            else:
                literal += piece
        return f"({' '.join([*pieces, _literal(literal)])})" if tag else ""

    def _define(self, kind: str, rule: str, is_lazy: bool = False) -> str:
        """Returns the rule's name. A lazy rule ends at its first match."""
        if rule not in self._names:
            name = self._names[rule] = f"{kind}_{len(self._rules)}"
            self._rules[f"{name}[lazy]" if is_lazy else name] = rule
        return self._names[rule]


def _literal(text: str) -> str:
    return dumps(text, ensure_ascii=False) if text else ""


def _refuse_keywords(keywords: Collection[str]) -> None:
    if keywords:
        message = f"tools cannot be strict about {min(keywords)} in this model's format of calls"
        raise InvalidRequestError(message, "tools")
