"""A request's tools as the flat list of functions that a chat template reads."""

from collections.abc import Sequence
from typing import Any

from klpm.engine import limits
from klpm.server.openai.responses.schemas import FunctionTool, NamespaceTool


def flat_name(namespace: str | None, name: str) -> str:
    """What the model calls a function."""
    return f"{namespace}__{name}" if namespace else name


def chat_tools(tools: Sequence[FunctionTool | NamespaceTool]) -> list[dict[str, Any]]:
    functions = []
    for tool in tools:
        if isinstance(tool, FunctionTool):
            functions.append(_function(tool))
            continue
        for index, member in enumerate(tool.tools):
            function = _function(member)
            function["name"] = flat_name(tool.name, member.name)
            if index == 0 and tool.description:  # A template has no other place for it.
                function["description"] = f"{tool.description}\n\n{member.description or ''}"
            functions.append(function)
    limits.at_most("tools", len(functions), limits.MAX_TOOLS, "functions")
    return [{"type": "function", "function": function} for function in functions]


def namespaced_names(tools: Sequence[FunctionTool | NamespaceTool]) -> dict[str, dict[str, str]]:
    """By flat name, the fields that name a function of a namespace in a `function_call` item."""
    return {
        flat_name(tool.name, member.name): {"namespace": tool.name, "name": member.name}
        for tool in tools
        if isinstance(tool, NamespaceTool)
        for member in tool.tools
    }


def _function(tool: FunctionTool) -> dict[str, Any]:
    """Templates print the keys in order, so this has the order of chat completions."""
    return tool.model_dump(
        include={"name", "description", "parameters", "strict"}, exclude_none=True
    )
