"""What a chat request's tools, tool choice and response format ask of the reply."""

from collections.abc import Mapping

from klpm.engine.errors import InvalidRequestError
from klpm.engine.text.grammars import checked_grammar, json_rule
from klpm.engine.text.tool_calls import ToolFormat
from klpm.server.openai.schemas import ChatRequest, Function, NamedTool

_NO_ARGUMENTS = {"properties": {}, "additionalProperties": False}


def callable_functions(request: ChatRequest) -> list[Function]:
    functions, choice = [tool.function for tool in request.tools], request.tool_choice
    if len({function.name for function in functions}) < len(functions):
        raise InvalidRequestError("tools has two functions of one name", "tools")
    if isinstance(choice, NamedTool):
        functions = [function for function in functions if function.name == choice.function.name]
    if choice not in ("auto", "none") and not functions:
        raise InvalidRequestError("tool_choice asks for a function that tools lacks", "tool_choice")
    return [] if choice == "none" else functions


def chat_grammar(
    request: ChatRequest,
    functions: list[Function],
    format: ToolFormat,
    added_tokens: Mapping[str, int],
) -> str | None:
    schema, is_forced = request.response_format.reply_schema(), request.tool_choice != "auto"
    rules, starts = {}, []
    if functions and (is_forced or schema is not None):
        several = request.parallel_tool_calls and not isinstance(request.tool_choice, NamedTool)
        rules = format.rules(
            {f.name: f.parameters or _NO_ARGUMENTS for f in functions}, several, added_tokens
        )
        starts.append("calls")
    if schema is not None and not (functions and is_forced):
        rules["answer"] = json_rule(schema, "response_format")
        starts.append("answer")
    param = "response_format" if "answer" in starts else "tools"
    return checked_grammar({"start": " | ".join(starts), **rules}, param) if starts else None
