"""What a request's tools and tool choice ask of the reply: a grammar, and a parser for calls."""

from collections.abc import Mapping
from typing import Any

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import Chat, Prompt, ToolChoice
from klpm.engine.text.grammars import checked_grammar, json_rule
from klpm.engine.text.tool_calls import ToolFormat
from klpm.engine.text.tool_parser import ToolParser

_NO_ARGUMENTS = {"properties": {}, "additionalProperties": False}

Schema = Mapping[str, Any]


class ToolUse:
    def __init__(self, prompt: Prompt, choice: ToolChoice, format: ToolFormat) -> None:
        self._choice = choice
        self._format = format
        self._functions = _callable_functions(prompt, choice)
        if self._functions and not format.is_supported:
            message = "tools need the Llama 3 or Hermes format of calls, and this model has another"
            raise InvalidRequestError(message, "tools")

    def grammar(
        self, schema: Schema | None, schema_field: str, added_tokens: Mapping[str, int]
    ) -> str | None:
        """Allows calls, an answer that fits `schema`, or either. None if free text is allowed."""
        must_call = self._choice.mode == "required"
        if not must_call and schema is None:
            return None
        rules = {}
        alternatives = []
        param = "tools"
        if self._functions:
            several = self._choice.parallel and self._choice.function is None
            rules = self._format.rules(self._functions, several, added_tokens)
            alternatives.append("calls")
        if schema is not None and not must_call:
            rules["answer"] = json_rule(schema, schema_field)
            alternatives.append("answer")
            param = schema_field
        return checked_grammar({"start": " | ".join(alternatives), **rules}, param)

    def new_parser(self) -> ToolParser | None:
        if not self._functions:
            return None
        return ToolParser(self._format, set(self._functions), several=self._choice.parallel)


def _callable_functions(prompt: Prompt, choice: ToolChoice) -> dict[str, Schema]:
    """For each function that the reply may call, the schema of its arguments."""
    functions: dict[str, Schema] = {}
    if isinstance(prompt, Chat):
        for tool in prompt.tools:
            function = tool["function"]
            if function["name"] in functions:
                raise InvalidRequestError("tools has two functions of one name", "tools")
            functions[function["name"]] = function.get("parameters") or _NO_ARGUMENTS
    if choice.mode == "none":
        return {}
    if choice.function is not None:
        functions = {name: schema for name, schema in functions.items() if name == choice.function}
    if choice.mode == "required" and not functions:
        raise InvalidRequestError("tool_choice asks for a function that tools lacks", "tool_choice")
    return functions
