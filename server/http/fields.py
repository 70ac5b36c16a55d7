"""The rules for all request bodies.

No field is silently ignored. One that is not implemented is refused by name, unless its value
is null or the one that asks for nothing, such as `"suffix": ""`.
"""

from collections.abc import Callable, Collection, Mapping, Set
from typing import Annotated, Any, ClassVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

TokenIds = Annotated[list[int], Field(fail_fast=True)]
Texts = Annotated[list[str], Field(fail_fast=True)]

_MAX_FIELDS = 100


def fault(message: str) -> PydanticCustomError:
    """Makes the error that a validator raises.

    pydantic would keep a ValueError, whose frames hold the body until a full collection.
    """
    return PydanticCustomError("invalid", "{message}", {"message": message})


def must_be(description: str) -> WrapValidator:
    """Gives a union one error message, in place of one for each of its members."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise fault(f"must be {description}") from None

    return WrapValidator(validate)


def or_string(
    list_type: Any, as_element: Callable[[str], object], refusal: str = "must be a string or a list"
) -> BeforeValidator:
    """Lets a string stand for a list of one element. A union would hide which element is at fault.

    `refusal` is the complaint about a value that is neither a string nor a list.
    """

    def validate(value: Any) -> Any:
        if isinstance(value, str):
            return [as_element(value)]
        if not isinstance(value, list):
            raise fault(refusal)
        return value

    return BeforeValidator(validate, json_schema_input_type=str | list_type)


def as_object(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise fault("must be a JSON object")
    return value


def check_type(kind: object, supported: Collection[str], refusal: str) -> None:
    """Refuses an object by its `type` field, which says more than a list of its unknown fields."""
    if kind is None:
        raise fault("must have a type")
    if not (isinstance(kind, str) and kind in supported):
        raise fault(f"has the type {kind!r:.60}, which is {refusal}")


def _describe_absent_values(schema: dict[str, Any], model: Any) -> None:
    """Adds to the OpenAPI schema the null and neutral values, which `Body` treats as absent."""
    properties = schema["properties"]
    optional = (properties.keys() | model.neutral.keys()) - set(schema.get("required", ()))
    for name in sorted(optional):
        absent_values = [None]
        if name in model.neutral:
            absent_values.append(model.neutral[name])
        if name in properties:
            properties[name] = {"anyOf": [properties[name], {"enum": absent_values}]}
        else:
            properties[name] = {"enum": absent_values}
    schema["additionalProperties"] = {"type": "null"}


class Body(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, json_schema_extra=_describe_absent_values
    )
    neutral: ClassVar[Mapping[str, Any]] = {}
    """Values that ask for nothing, and so act as absent even if their field is not implemented."""

    @model_validator(mode="before")
    @classmethod
    def _drop_absent(cls, data: Any) -> Any:
        if len(as_object(data)) > _MAX_FIELDS:  # Each unknown one would become an error object.
            raise fault("has too many fields")
        return {
            name: value
            for name, value in data.items()
            if value is not None and not cls._is_neutral(name, value)
        }

    @classmethod
    def _is_neutral(cls, name: str, value: Any) -> bool:
        neutral = cls.neutral.get(name)
        # False equals 0 in Python, but `logprobs: 0` asks for the chosen token's logprob.
        return value == neutral and isinstance(value, bool) == isinstance(neutral, bool)

    def given(self, names: Set[str]) -> dict[str, Any]:
        """Returns the values of those of the named fields that the client set."""
        return {name: getattr(self, name) for name in self.model_fields_set & names}


class ModelRequest(Body):
    model: str | None = None
