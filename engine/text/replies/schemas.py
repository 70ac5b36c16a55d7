"""Reads the keys and types in a tool's JSON schema, any part of which may be malformed."""

from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from typing import Any

from klpm.engine.text.replies.tool_calls import Schema

_ALTERNATIVES = ("anyOf", "oneOf", "allOf")
_HOLD_SCHEMAS = (*_ALTERNATIVES, "items", "prefixItems", "additionalProperties")
_HOLD_NAMED_SCHEMAS = ("properties", "patternProperties", "$defs", "definitions")
_TYPE_NAMES = (
    (str, "string"),
    (bool, "boolean"),
    (int | float, "number"),
    (list, "array"),
    (dict, "object"),
)


def properties_of(schema: Schema) -> Schema:
    properties = schema.get("properties")
    return properties if isinstance(properties, Mapping) else {}


def required_keys(schema: Schema) -> set[str]:
    return {key for key in _listed(schema.get("required")) if isinstance(key, str)}


def with_declared_keys_only(schema: Schema) -> Schema:
    """Closes each object that lists its properties and says nothing of others."""
    closed = deepcopy(dict(schema))
    parts = list(_subschemas(closed))
    if any(map(_merges_objects, parts)):
        return schema  # Each would forbid the keys of the other.
    for part in parts:
        lists_its_keys = "properties" in part and "patternProperties" not in part
        if lists_its_keys and required_keys(part) <= properties_of(part).keys():
            part.setdefault("additionalProperties", False)
    return closed


def with_marked_keys(schema: Schema, keys: Collection[str], mark: str) -> Schema:
    """Appends `mark` to the names of the properties that are among `keys`, at any depth."""
    copy = deepcopy(dict(schema))
    for part in list(_subschemas(copy)):
        if properties := properties_of(part):
            part["properties"] = {key + mark * (key in keys): properties[key] for key in properties}
    return copy


def resolved(schema: object, root: Schema) -> Schema:
    """Replaces a `$ref` to one of the root's definitions with that definition."""
    if not isinstance(schema, Mapping):
        return {}
    if "$ref" not in schema:
        return schema
    section, _, name = str(schema["$ref"]).removeprefix("#/").partition("/")
    definitions = root.get(section)
    if isinstance(definitions, Mapping) and isinstance(definitions.get(name), Mapping):
        return {**definitions[name], **{key: schema[key] for key in schema if key != "$ref"}}
    return schema


def types_of(schema: object, root: Schema) -> set[str]:
    """The JSON types that it or its alternatives name. An integer counts as a number."""
    own = resolved(schema, root)
    options = [own]
    for key in _ALTERNATIVES:
        options += [resolved(option, root) for option in _listed(own.get(key))]
    types: set[str] = set()
    for option in options:
        types.update(str(name).replace("integer", "number") for name in _listed(option.get("type")))
        types.update(map(type_of, _listed(option.get("enum"))))
        if "const" in option:
            types.add(type_of(option["const"]))
    return types


def type_of(value: object) -> str:
    return next((name for kind, name in _TYPE_NAMES if isinstance(value, kind)), "null")


def _merges_objects(schema: Schema) -> bool:
    if len(_listed(schema.get("allOf"))) > 1:
        return True
    return "properties" in schema and any(key in schema for key in (*_ALTERNATIVES, "$ref"))


def _subschemas(schema: object) -> Iterator[dict[str, Any]]:
    if not isinstance(schema, dict):
        return
    yield schema
    for key in _HOLD_SCHEMAS:
        for child in _listed(schema.get(key)):
            yield from _subschemas(child)
    for key in _HOLD_NAMED_SCHEMAS:
        if isinstance(schema.get(key), dict):
            for child in schema[key].values():
                yield from _subschemas(child)


def _listed(value: object) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
