"""Finding the backend that a `type:` in YAML names, among those that are installed."""

from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Annotated

from pydantic import PlainValidator, ValidationError, ValidationInfo
from pydantic_core import InitErrorDetails

from backends.devices import Backend


@cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name.lower(): point for point in entry_points(group="fsgate.backends")}


def _parse_backend(value: object, info: ValidationInfo) -> Backend:
    if isinstance(value, Backend):
        return value
    if not isinstance(value, Mapping):
        raise ValueError("a backend is a mapping, such as {type: image, path: store.img}")
    options, known = dict(value), sorted(_installed())
    if options.get("type") is None:
        raise ValueError(f"a backend needs a `type`: one of {', '.join(known)}")
    name = str(options.pop("type"))
    if name.lower() not in known:
        close = get_close_matches(name.lower(), known, 1)
        hint = f"did you mean {close[0]}?" if close else f"choose one of {', '.join(known)}"
        cause = ValueError(f"{name!r} is not a type of backend; {hint}")
        fault = InitErrorDetails(
            type="value_error", loc=("type",), input=name, ctx={"error": cause}
        )
        raise ValidationError.from_exception_data("backend", [fault])
    model: type[Backend] = _installed()[name.lower()].load()
    return model.model_validate(options, context=info.context)


AnyBackend = Annotated[Backend, PlainValidator(_parse_backend)]
"""The type of an options field that takes a `Backend`, or the mapping that describes one."""
