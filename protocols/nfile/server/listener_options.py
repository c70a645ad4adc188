"""The YAML options of an NFILE listener."""

import re
from typing import Annotated, Literal

from pydantic import BeforeValidator

from protocols.lispm.listener import ANY_CASE, LispmOptions


def _port_range(value: object) -> object:
    text = "-".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if match := re.fullmatch(r"\s*([0-9]{1,5})\s*(?:-\s*([0-9]{1,5})\s*)?", text):
        first, last = int(match[1]), int(match[2] or match[1])
        if 0 < first <= last < 2**16:
            return first, last
    raise ValueError(f"{value!r} is not a range of ports; write one such as 50000-50100")


class NfileOptions(LispmOptions):
    """The shared options, and NFILE's own: the form of responses, and the data ports."""

    reply_pairs: Annotated[Literal["list", "flat"], ANY_CASE] = "list"
    """Whether the pairs in the responses to LOGIN, OPEN, CLOSE and FINISH are an embedded list."""
    error_codes: Annotated[Literal["string", "keyword"], ANY_CASE] = "string"
    data_ports: Annotated[tuple[int, int], BeforeValidator(_port_range)] | None = None
    """The first and last port on which to await data connections. By default, any free one."""
