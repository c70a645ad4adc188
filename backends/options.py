"""The base class of all options models, and the types of sizes, durations and paths in YAML."""

import re
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

_QUANTITY = re.compile(r"\s*(\d+(?:\.\d+)?)\s*([a-z]*)\s*", re.ASCII | re.IGNORECASE)
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", 1)
    for suffix, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}
_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class Options(BaseModel):
    """Settings from YAML. Scalars arrive as the text that was typed, and are converted here."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def parse_size(value: object) -> object:
    """Turn `10MiB`, `10 M` (both binary) or `10mb` (decimal) into bytes."""
    if not isinstance(value, str):
        return value
    match = _QUANTITY.fullmatch(value)
    if not match or match[2].lower() not in _BYTES:
        raise ValueError(f"{value!r} is not a size; write one such as 512KiB, 10MiB or 4GB")
    return int(Decimal(match[1]) * _BYTES[match[2].lower()])


def parse_duration(value: object) -> object:
    """Turn `250ms`, `30s` or `5m` into seconds."""
    if not isinstance(value, str):
        return value
    match = _QUANTITY.fullmatch(value)
    if not match or match[2].lower() not in _SECONDS:
        raise ValueError(f"{value!r} is not a time; write one such as 250ms, 30s or 5m")
    return float(match[1]) * _SECONDS[match[2].lower()]


def _resolve_host_path(path: Path, info: ValidationInfo) -> Path:
    base: Path = (info.context or {}).get("base", Path())
    return base / path.expanduser()


Size = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(parse_size)]
Duration = Annotated[float, Field(ge=0), BeforeValidator(parse_duration)]
HostPath = Annotated[Path, AfterValidator(_resolve_host_path)]
"""A path on the host, relative to the validation context's `base`: the YAML file's directory."""
