"""Validating part of a document with a pydantic model, and rewording the errors plainly."""

import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from backends.devices import Backend
from gateway.config.document import Document, KeyPath
from gateway.config.values import suggestion

ModelT = TypeVar("ModelT", bound=BaseModel)

_MAPPING = "this must be a mapping, such as {key: value}"
_LIST = "this must be a list, such as [first, second]"
_PLAIN_WORDS = {
    "model_type": _MAPPING,
    "dict_type": _MAPPING,
    "mapping_type": _MAPPING,
    "list_type": _LIST,
    "tuple_type": _LIST,
    "string_type": "this must be text; put it in quotes",
    "path_type": "this must be a path; put it in quotes",
    "int_parsing": "this must be a whole number, such as 100",
    "bool_parsing": "this must be true or false",
}


def report_unknown_key(document: Document, place: KeyPath, known: Collection[str]) -> None:
    key = str(place[-1])
    word, *stuck = re.split(r"[:=]|(?<=password)\s", key, maxsplit=1, flags=re.IGNORECASE)
    if stuck:  # What follows may be a password.
        document.lines[*place[:-1], word] = document.fault(place, "").line
        document.add_fault((*place[:-1], word), "put a colon and a space after the key")
    else:
        document.add_fault(place, f"there is no such key; {suggestion(key, known)}")


def validate(
    document: Document,
    place: KeyPath,
    model: type[ModelT],
    data: object,
    base: Path,
    other_keys: Collection[str] = (),
) -> ModelT | None:
    """Return the data as a `model`, or add its faults to the document and return None."""
    try:
        return model.model_validate({} if data is None else data, context={"base": base})
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    meant = set()
    for error in errors:
        if error["type"] == "extra_forbidden":
            *outer, key = error["loc"]
            known = [*_keys_at(model, data, tuple(outer)), *(() if outer else other_keys)]
            report_unknown_key(document, (*place, *error["loc"]), known)
            meant |= {(*outer, close) for close in get_close_matches(str(key).lower(), known, 1)}
    for error in errors:
        if error["type"] != "extra_forbidden" and error["loc"] not in meant:
            document.add_fault((*place, *_steps(data, error)), _cause(error))
    return None


def _steps(data: Any, error: ErrorDetails) -> KeyPath:
    """Return the error's key path, without the labels that pydantic adds for unions and keys."""
    steps = []
    for step in error["loc"]:
        if _holds(data, step):
            steps.append(step)
            data = data[step]
    return tuple(steps)


def _holds(data: object, step: str | int) -> bool:
    if isinstance(data, list):
        return isinstance(step, int) and step < len(data)
    return isinstance(data, Mapping) and step in data


def _cause(error: ErrorDetails) -> str:
    if error["type"] == "missing":
        return f"`{error['loc'][-1]}` is missing; add it"
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if error["input"] is None:
        return "this has no value; give it one (in quotes, if it is the word null), or remove it"
    message = error["msg"].replace("Input should", "this must")
    return _PLAIN_WORDS.get(error["type"]) or message[0].lower() + message[1:]


def _keys_at(annotation: Any, data: Any, place: KeyPath) -> list[str]:
    """Return the valid keys at `place`, within data of the type `annotation`."""
    if annotation is Backend and isinstance(data, Mapping):
        points = entry_points(group="fsgate.backends")
        chosen = [point for point in points if point.name == str(data.get("type")).lower()]
        annotation = chosen[0].load() if chosen else None
    if place and not _holds(data, place[0]):
        return []
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field for name, field in annotation.model_fields.items()}
        if not place:
            return list(fields)
        field = fields.get(str(place[0]))
        return _keys_at(field.annotation, data[place[0]], place[1:]) if field else []
    origin = get_origin(annotation)
    if place and isinstance(origin, type) and issubclass(origin, Collection):
        data, place = data[place[0]], place[1:]
    return [key for inner in get_args(annotation) for key in _keys_at(inner, data, place)]
