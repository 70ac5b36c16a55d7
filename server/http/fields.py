"""The rules for all request bodies: a field works, asks for nothing, or is refused by name."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import (
    BaseModel,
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


def _fault(message: str) -> PydanticCustomError:
    """pydantic would keep a ValueError, whose frames hold the body until a full collection."""
    return PydanticCustomError("invalid", "{message}", {"message": message})


def must_be(description: str) -> WrapValidator:
    """One plain message for a union, in place of one for each of its members."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise _fault(f"must be {description}") from None

    return WrapValidator(validate)


def _describe_absent_values(schema: dict[str, Any], model: Any) -> None:
    """Tells the OpenAPI document what `Body` drops before it validates."""
    properties = schema["properties"]
    for name in sorted({*properties, *model.neutral} - {*schema.get("required", ())}):
        absent = {"enum": [None, *([model.neutral[name]] if name in model.neutral else [])]}
        properties[name] = {"anyOf": [properties[name], absent]} if name in properties else absent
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
        if not isinstance(data, dict):
            raise _fault("must be a JSON object (Content-Type: application/json)")
        if len(data) > 100:  # Each unknown one would become an error object.
            raise _fault("has too many fields")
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
