"""Validating one part of a scenario, with pydantic's findings put as one clear message."""

import reprlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.common.fields import folded, renamed

AnyModel = TypeVar("AnyModel", bound=BaseModel)


def as_mapping(written: object) -> dict[str, Any]:
    """A mapping of fields, with their names folded. Not for a mapping of users' own names."""
    fields = as_written(written)
    return renamed(fields, map(folded, fields))


def as_written(written: object) -> dict[str, Any]:
    """A mapping whose keys keep their spelling."""
    if not isinstance(written, Mapping):
        raise InputError(f"should be a mapping of fields, not {_shown(written)}")
    return {str(key): value for key, value in written.items()}


def as_list(written: object) -> list[Any]:
    if not isinstance(written, list | tuple):
        raise InputError(f"should be a list, not {_shown(written)}")
    return list(written)


def validated(
    model: type[AnyModel], written: object, context: object = None, also: tuple[str, ...] = ()
) -> AnyModel:
    """`also` names fields that belong here but were taken out beforehand."""
    try:
        part = model.model_validate(as_written(written), context=context)
    except ValidationError as error:
        # A misspelt field also shows as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise InputError(_explain(model, first, also)) from None
    # Like parts share the set of the fields that they were given, which is a third of their size.
    if model.model_config.get("frozen"):
        given = _shared(frozenset(part.model_fields_set))
        object.__setattr__(part, "__pydantic_fields_set__", given)
    return part


@lru_cache(maxsize=256)
def _shared(names: frozenset[str]) -> set[str]:
    return set(names)


def _explain(model: type[BaseModel], error: ErrorDetails, also: tuple[str, ...]) -> str:
    *path, last = [str(step) for step in error["loc"]] or [""]
    if error["type"] == "extra_forbidden":
        known = [*_fields_at(model, path), *(() if path else also)]
        problem = f"unknown field '{last}'; {_advice(last, error['input'], known)}"
    elif error["type"] == "missing" and not last.isdigit():
        problem = f"the field '{last}' is missing"
    else:
        path, problem = [*path, last], _complaint(error)
    return ": ".join(filter(None, [".".join(path), problem]))


def _advice(field: str, value: object, known: list[str]) -> str:
    # Inside braces YAML reads `wear: 0,25` and `wear:0.25` as fields without a value.
    if value is None and field.isdigit():
        return "write decimals with a point, not a comma"
    if value is None and ":" in field:
        return "put a space after the colon"
    return suggestion(field, known)


def _complaint(error: ErrorDetails) -> str:
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if error["type"] == "literal_error" and isinstance(error["input"], str):
        known = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"unknown value '{error['input']}'; {suggestion(error['input'], known)}"
    if error["type"] == "missing":
        return "is missing"
    if error["type"] == "model_type":
        return f"should be a mapping of fields, not {_shown(error['input'])}"
    message = error["msg"].removeprefix("Input ").replace("valid tuple", "list")
    message = message.partition(", unable to parse")[0].replace(" after validation", "")
    return f"{message}, not {_shown(error['input'])}"


def _fields_at(model: type[BaseModel], path: list[str]) -> list[str]:
    for step in path:
        if step in model.model_fields:
            model = _model_in(model.model_fields[step].annotation) or model
    return [name for name, field in model.model_fields.items() if not field.exclude]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _shown(value: object) -> str:
    text = "nothing" if value is None else reprlib.repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
