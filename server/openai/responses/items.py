"""The items that a request's `input` is made of. A reply's `output` can be sent back as input."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal, get_args

from pydantic import ConfigDict, Field, TypeAdapter, ValidatorFunctionWrapHandler, WrapValidator

from klpm.server.http.fields import Body, as_object, check_type, or_string

Status = Literal["in_progress", "completed", "incomplete"]


def by_type(
    *models: type[Body],
    implied: Callable[[Mapping[str, Any]], str] | None = None,
    hint: str | None = None,
) -> WrapValidator:
    """Picks the model by an object's `type`. `implied` gives the type of an object without one.

    pydantic's own unions report one error for each member, and put the member's name in the path.
    """
    model_of = {
        name: model for model in models for name in get_args(model.model_fields["type"].annotation)
    }
    advice = hint or f"use one of {', '.join(model_of)}"

    def validate(value: Any, _: ValidatorFunctionWrapHandler) -> Body:
        name: Any = as_object(value).get("type")
        if name is None and implied is not None:
            name = implied(value)
        check_type(name if isinstance(name, str) else None, model_of, f"not supported: {advice}")
        return model_of[name].model_validate(value)

    return WrapValidator(validate)


class TextPart(Body):
    type: Literal["input_text", "output_text", "text", "reasoning_text", "summary_text"]
    text: str
    # These describe the text, and are no part of the prompt.
    annotations: list[Any] = Field([], exclude=True)
    logprobs: list[Any] = Field([], exclude=True)
    parsed: Any = Field(None, exclude=True)
    """The SDK's `parse` adds it to a reply, which clients then send back."""
    prompt_cache_breakpoint: dict[str, Any] = Field({}, exclude=True)


class RefusalPart(Body):
    type: Literal["refusal"]
    refusal: str

    @property
    def text(self) -> str:
        return self.refusal


Part = Annotated[
    TextPart | RefusalPart, by_type(TextPart, RefusalPart, hint="the model reads only text")
]
Parts = Annotated[list[Part], Field(fail_fast=True)]
Content = Annotated[Parts, or_string(Parts, lambda text: {"type": "input_text", "text": text})]


class Attachment(Body):
    """An image or a file in a tool's result. A note takes its place."""

    model_config = ConfigDict(extra="ignore")
    type: Literal["input_image", "input_file"]


ResultParts = Annotated[
    list[
        Annotated[TextPart | RefusalPart | Attachment, by_type(TextPart, RefusalPart, Attachment)]
    ],
    Field(fail_fast=True),
]
Result = Annotated[
    ResultParts, or_string(ResultParts, lambda text: {"type": "input_text", "text": text})
]


class _Item(Body):
    id: str | None = Field(None, exclude=True)
    status: Status | None = Field(None, exclude=True)


class Message(_Item):
    type: Literal["message"] = "message"
    role: Literal["system", "developer", "user", "assistant"]
    content: Content
    phase: str | None = Field(None, exclude=True)


class Reasoning(_Item):
    neutral: ClassVar[Mapping[str, Any]] = {"encrypted_content": ""}
    type: Literal["reasoning"]
    summary: Parts = Field([])
    content: Parts = Field([])


class _OfCall(_Item):
    neutral: ClassVar[Mapping[str, Any]] = {"caller": {"type": "direct"}, "async": False}
    call_id: str


class FunctionCall(_OfCall):
    type: Literal["function_call"]
    name: str
    namespace: str | None = None
    arguments: str
    parsed_arguments: Any = Field(None, exclude=True)


class CustomCall(_OfCall):
    type: Literal["custom_tool_call"]
    name: str
    namespace: str | None = None
    input: str


class CallOutput(_OfCall):
    type: Literal["function_call_output", "custom_tool_call_output"]
    output: Result
    # These repeat what the call says.
    name: str | None = Field(None, exclude=True)
    namespace: str | None = Field(None, exclude=True)


class ItemReference(Body):
    """Stands for an output item of a stored response."""

    type: Literal["item_reference"] = "item_reference"
    id: str


def _implied_type(item: Mapping[str, Any]) -> str:
    return "item_reference" if item.keys() - {"type"} == {"id"} else "message"


Call = FunctionCall | CustomCall
Item = Message | Reasoning | Call | CallOutput
InputItem = Annotated[
    Item | ItemReference,
    by_type(
        Message,
        Reasoning,
        FunctionCall,
        CustomCall,
        CallOutput,
        ItemReference,
        implied=_implied_type,
    ),
]
ITEM: TypeAdapter[Any] = TypeAdapter(InputItem)
