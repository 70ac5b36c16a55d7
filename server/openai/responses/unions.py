"""Validators for fields that take several forms. An error names the field's path as it was sent.

pydantic's own unions report one error for each member, and put the member's name in the path.
"""

from collections.abc import Callable, Mapping
from typing import Any, get_args

from pydantic import BeforeValidator, ValidatorFunctionWrapHandler, WrapValidator
from pydantic_core import PydanticCustomError

from klpm.server.http.fields import Body


def by_type(
    *models: type[Body],
    implied: Callable[[Mapping[str, Any]], str] | None = None,
    hint: str | None = None,
) -> WrapValidator:
    """Picks the model by an object's `type`. `implied` gives the type of an object without one."""
    model_of = {
        name: model for model in models for name in get_args(model.model_fields["type"].annotation)
    }
    advice = hint or f"use one of {', '.join(model_of)}"

    def validate(value: Any, _: ValidatorFunctionWrapHandler) -> Body:
        if not isinstance(value, dict):
            raise _fault("must be a JSON object")
        name = value.get("type")
        if name is None and implied is not None:
            name = implied(value)
        if not isinstance(name, str):
            raise _fault("must have a type")
        if name not in model_of:
            raise _fault(f"has the type {name!r:.60}, which is not supported: {advice}")
        return model_of[name].model_validate(value)

    return WrapValidator(validate)


def or_string(list_type: Any, as_element: Callable[[str], object]) -> BeforeValidator:
    """For a list that may be sent as a string, which stands for its only element."""

    def validate(value: Any) -> Any:
        if isinstance(value, str):
            return [as_element(value)]
        if not isinstance(value, list):
            raise _fault("must be a string or a list")
        return value

    return BeforeValidator(validate, json_schema_input_type=str | list_type)


def _fault(message: str) -> PydanticCustomError:
    return PydanticCustomError("invalid", "{message}", {"message": message})
