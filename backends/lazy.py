"""Lazy imports of a package's exported names, so that commands start quickly."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module


def on_demand(package: str, exports: Mapping[str, str]) -> Callable[[str], object]:
    """Return a module `__getattr__` for `package`, which imports each name on its first use.

    `exports` maps each module to its names, separated by spaces. Import the same names under
    `TYPE_CHECKING`, and call this function in the `else`.
    """
    module_of = {name: module for module, names in exports.items() for name in names.split()}

    def find(name: str) -> object:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = vars(sys.modules[package])[name] = getattr(import_module(module_of[name]), name)
        return value

    return find
