"""Starting quickly. Most of a short command's time goes on imports."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def loading() -> Iterator[None]:
    """For code that makes many lasting objects and no garbage, which the collector would slow."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        _import_structlog_alone()
        yield
    finally:
        if collecting:
            gc.enable()


def _import_structlog_alone() -> None:
    """Wherever rich is installed, structlog imports most of it, for tracebacks that we turn off."""
    if "rich" not in sys.modules and "structlog" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        try:
            import_module("structlog")
        finally:
            del sys.modules["rich"]
