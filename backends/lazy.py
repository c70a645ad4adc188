"""Names that a package gives out, and imports only when they are wanted, so commands start fast."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module


def on_demand(package: str, homes: Mapping[str, str]) -> Callable[[str], object]:
    """A `__getattr__` for the package. `homes` has the names in each module, with spaces between.

    Import the same names under `TYPE_CHECKING`, and call this in the `else`.
    """
    home_of = {name: module for module, names in homes.items() for name in names.split()}

    def find(name: str) -> object:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = vars(sys.modules[package])[name] = getattr(import_module(home_of[name]), name)
        return value

    return find
