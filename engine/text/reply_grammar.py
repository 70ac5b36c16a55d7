"""The grammar of a whole reply: any reasoning, and then an answer or tool calls."""

import json
from collections.abc import Collection, Mapping

from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.grammars import checked_grammar, json_rule
from klpm.engine.text.reasoning import Reasoning
from klpm.engine.text.schemas import properties_of, resolved, types_of, with_declared_keys_only
from klpm.engine.text.tool_calls import ARGUMENTS_TAG, Schema, ToolFormat
from klpm.engine.text.tool_parser import Callables

_ANY = "/(?s:.*)/"
_PARAMETER_END = json.dumps("\n</parameter>\n")
_STRING_KEYWORDS = frozenset({"pattern", "format", "minLength", "maxLength", "anyOf", "oneOf"})
_OBJECT_KEYWORDS = frozenset(
    {"$ref", "allOf", "anyOf", "oneOf", "patternProperties", "minProperties", "maxProperties"}
)


class ReplyGrammar:
    """Gathers Lark rules. A tag that is one of the `added` tokens matches only by its id."""

    def __init__(self, added: Mapping[str, int]) -> None:
        self._added = added
        self._rules: dict[str, str] = {}
        self._alternatives: list[str] = []

    def allow_answer(self, rule: str) -> None:
        self._alternatives.append(self._define("answer", rule))

    def allow_calls(self, callables: Callables, strict: Collection[str], amid_text: bool) -> None:
        """With `amid_text` the reply is free, but for the calls of the `strict` functions."""
        format = callables.format
        functions = []
        for name, schema in callables.functions.items():
            is_free = amid_text and name not in strict
            arguments = {} if is_free else with_declared_keys_only(schema)
            functions.append(self._function(format, name, arguments, name in strict))
        function = self._define("function", " | ".join(functions))
        several = callables.several and format.is_parallel
        if format.layout == "list":
            more = f'(", " {function})*' if several else ""
            body = f'" "? "[" {function} {more} "]"'
        else:
            body = f"{function} {self._tag(format.closing)}"

        if amid_text and format.opening:
            text = self._text_without(format.opening)
            call = f"{self._text_through(format.opening)} {body}"
            self._alternatives.append(f"({call}){'*' if several else '?'} {text}")
            return
        call = self._define("call", f"{self._tag(format.opening)} {body}")
        if several and format.layout != "list":
            call = f"{call} ({self._tag(format.separator)} {call})*"
        self._alternatives.append(call)
        if amid_text:
            self._alternatives.append(r"/\s*([^\s{](?s:.*))?/")

    def checked(self, reasoning: Reasoning | None, param: str) -> str:
        start = " | ".join(self._alternatives)
        if reasoning:
            opening, closing = reasoning.tags
            thought = rf"{self._text_through(closing)} /\n{{1,2}}/?"
            if not reasoning.is_open:
                thought = f"({self._tag(opening)} {thought})?"
            start = f"{thought} ({start})"
        return checked_grammar({"start": start, **self._rules}, param)

    def _function(self, format: ToolFormat, name: str, schema: Schema, strict: bool) -> str:
        before, after = format.around(name)
        if format.layout == "xml":
            arguments = self._parameters(schema, strict)
        else:
            rule = json_rule({"type": "object", **schema}, "tools", strict)
            arguments = self._define("arguments", rule)
        if format.layout == "named":
            return f"{_literal(name)} {self._tag(ARGUMENTS_TAG)} {arguments}"
        return f"{_literal(before)} {arguments} {_literal(after)}"

    def _parameters(self, schema: Schema, strict: bool) -> str:
        """Arguments as XML, in the order of the schema."""
        if strict:
            _refuse_in_xml(schema.keys() & _OBJECT_KEYWORDS)
        free_value = self._define("value", f"{_ANY} {_PARAMETER_END}", is_lazy=True)
        if "properties" not in schema:
            return rf'("<parameter=" /[^<>\n]+/ ">\n" {free_value})*'
        definitions = {key: schema[key] for key in ("$defs", "definitions") if key in schema}
        required = schema.get("required")
        parameters = []
        for key, declared in properties_of(schema).items():
            own = resolved(declared, schema)
            options = [own["const"]] if "const" in own else own.get("enum")
            if types_of(own, schema) != {"string"}:
                rule = json_rule({**definitions, **own}, "tools", strict)
                value = f"{self._define('value', rule)} {_PARAMETER_END}"
            elif isinstance(options, list) and options:
                value = f"({' | '.join(map(_literal, options))}) {_PARAMETER_END}"
            else:
                if strict:
                    _refuse_in_xml(own.keys() & _STRING_KEYWORDS)
                value = free_value
            start = _literal(f"<parameter={key}>\n")
            is_required = isinstance(required, list) and key in required
            parameters.append(f"({start} {value}){'' if is_required else '?'}")
        return " ".join(parameters)

    def _text_through(self, tag: str) -> str:
        """Any text, up to and with the first `tag`."""
        if tag in self._added:
            return f"{self._text_without(tag)} {self._tag(tag)}"
        return self._define("through", f"{_ANY} {_literal(tag)}", is_lazy=True)

    def _text_without(self, tag: str) -> str:
        if tag not in self._added:
            return _ANY  # The lazy rule of `_text_through` wins as soon as the tag is whole.
        name = f"TEXT_WITHOUT_{self._added[tag]}"
        self._rules[name] = f"{_ANY} & ~({_ANY} {_literal(tag)} {_ANY})"
        return name

    def _tag(self, tag: str) -> str:
        return f"<[{self._added[tag]}]>" if tag in self._added else _literal(tag)

    def _define(self, kind: str, rule: str, is_lazy: bool = False) -> str:
        """Returns the new rule's name. A lazy rule ends at its first match."""
        name = f"{kind}_{len(self._rules)}"
        self._rules[f"{name}[lazy]" if is_lazy else name] = rule
        return name


def _literal(text: str) -> str:
    return json.dumps(text, ensure_ascii=False) if text else ""


def _refuse_in_xml(keywords: Collection[str]) -> None:
    if keywords:
        message = f"tools cannot be strict about {min(keywords)} in this model's format of calls"
        raise InvalidRequestError(message, "tools")
