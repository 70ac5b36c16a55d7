"""Which functions a reply may call, from a request's tools and tool choice."""

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.requests import Chat, ToolChoice
from klpm.engine.text.replies.tool_calls import Schema, ToolFormat
from klpm.engine.text.replies.tool_parser import Callables

_NO_ARGUMENTS = {"properties": {}, "additionalProperties": False}


def callables_of(chat: Chat, choice: ToolChoice, format: ToolFormat | None) -> Callables | None:
    functions: dict[str, Schema] = {}
    for tool in chat.tools:
        function = tool["function"]
        if function["name"] in functions:
            raise InvalidRequestError("tools has two functions of one name", "tools")
        functions[function["name"]] = function.get("parameters") or _NO_ARGUMENTS
    if choice.function is not None:
        functions = {name: schema for name, schema in functions.items() if name == choice.function}
    if choice.mode == "required" and not functions:
        raise InvalidRequestError("tool_choice asks for a function that tools lacks", "tool_choice")
    if choice.mode == "none" or not functions:
        return None
    if format is None:
        raise InvalidRequestError(
            "tools cannot be used: no parser reads the calls that this model's chat template "
            "writes (see --tool-call-parser)",
            "tools",
        )
    several = choice.parallel and choice.function is None
    return Callables(format=format, functions=functions, several=several)


def strict_functions(chat: Chat, callables: Callables) -> set[str]:
    names = {tool["function"]["name"] for tool in chat.tools if tool["function"].get("strict")}
    return names & callables.functions.keys()
