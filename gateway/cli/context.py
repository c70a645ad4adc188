"""What all commands share: the configuration, access to the store, and output formatting."""

import functools
import gc
import sys
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from gateway.errors import ConfigError, Fault, GatewayError, without_passwords

if TYPE_CHECKING:
    from backends.volume.eviction import Eviction
    from gateway.config import Config
    from gateway.control.proxies import AnyAdministration

T = TypeVar("T")

DEFAULT_FILE = "fsgate.yaml"

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


class Context:
    """One command's configuration file, and its access to the store that the file names."""

    def __init__(self, path: Path | None) -> None:
        self.named = path is not None
        """True if the user named the file, and False if it is the default."""
        self.path = path or Path(DEFAULT_FILE)

    @functools.cached_property
    def config(self) -> "Config":
        """The configuration, loaded on first use so that commands without a store need no file."""
        if not self.path.exists():
            cure = "check the name" if self.named else "name one with -c, or run `fsgate serve`"
            raise ConfigError([Fault(str(self.path), 0, f"there is no such file; {cure}")])
        with gc_paused():
            from gateway.config import load

            return load(self.path)

    @asynccontextmanager
    async def administer(
        self,
        *,
        live: bool = False,
        apply_users: bool = True,
        create: bool = True,
        read_only: bool = False,
    ) -> AsyncIterator["AnyAdministration"]:
        """Call `administer`, but skip the slow loading if a running gateway accepted the file.

        At the end, name any snapshots that were evicted meanwhile.
        """
        with gc_paused():
            from gateway.administer import administer, connect_to_gateway
            from gateway.config.control_socket import stamped_socket

        async with AsyncExitStack() as stack:
            administration: AnyAdministration | None
            if not (administration := await connect_to_gateway(stack, stamped_socket(self.path))):
                options = {"apply_users": apply_users, "create": create, "read_only": read_only}
                opening = administer(self.config, live=live, **options)
                administration = await stack.enter_async_context(opening)
            if not read_only:
                stack.push_async_callback(_report_evictions, administration, time.time())
            yield administration


async def _report_evictions(administration: "AnyAdministration", since: float) -> None:
    from backends.errors import StoreError

    if isinstance(sys.exc_info()[1], Exception | None):  # An interrupt must not wait for an answer.
        with suppress(GatewayError, StoreError):
            if evicted := await administration.snapshots.evicted(since):
                complain(f"Room was short: {eviction_text(evicted)}.")


def async_command(command: Callable[..., Coroutine[Any, Any, T]]) -> Callable[..., T]:
    """Wrap a coroutine as a click callback. Its first argument is the `Context`."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> T:
        import asyncio

        from gateway.cli import logs

        try:
            from uvloop import new_event_loop
        except ImportError:
            from asyncio import new_event_loop  # type: ignore[assignment]

        logs.configure("warning", timestamps=False)
        context = click.get_current_context().find_object(Context) or Context(None)
        with asyncio.Runner(loop_factory=new_event_loop) as runner:
            return runner.run(command(context, *arguments, **options))

    return run


@contextmanager
def gc_paused() -> Iterator[None]:
    """Pause garbage collection, which slows imports and other code that makes no garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        _import_structlog_alone()
        yield
    finally:
        gc.freeze()  # This pair moves all objects to the oldest generation, which is seldom walked.
        gc.unfreeze()
        if collecting:
            gc.enable()


def keep_freed_memory() -> None:
    """Stop glibc from giving each batch's buffers back to the kernel, only to ask for them again.

    Allocating and freeing one large block does that: glibc then keeps up to twice its size. See
    M_MMAP_THRESHOLD in mallopt(3).
    """
    bytes(4 * 2**20)


def _import_structlog_alone() -> None:
    """Import structlog without rich, which it would load for tracebacks that we turn off."""
    if "rich" not in sys.modules and "structlog" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        try:
            import_module("structlog")
        finally:
            del sys.modules["rich"]


def complain(text: str, typed: Iterable[str] = ()) -> None:
    from protocols.trace import printable

    click.echo(f"fsgate: {printable(without_passwords(text, typed))}", err=True)


def print_json(value: object) -> None:
    """Print `value` as JSON, with dataclasses and named tuples as objects."""
    import json

    click.echo(json.dumps(_jsonable(value), indent=2, default=str))


def _jsonable(value: Any) -> object:
    import dataclasses

    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if hasattr(value, "items"):
        return {key: _jsonable(item) for key, item in value.items()}
    return value


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print untruncated columns, with numbers aligned right and control characters escaped."""
    from rich.cells import cell_len

    from protocols.trace import printable

    rows = list(rows)
    numeric = [all(isinstance(cell, int) for cell in column) for column in zip(*rows, strict=True)]
    texts = [[printable(str(cell)) for cell in row] for row in [headings, *rows] if row]
    widths = [max(map(cell_len, column)) for column in zip(*texts, strict=True)]
    for number, row in enumerate(texts):
        cells = []
        for column, text in enumerate(row):
            padding = " " * (widths[column] - cell_len(text))
            cells.append(padding + text if rows and numeric[column] else text + padding)
        click.secho("  ".join(cells).rstrip(), bold=(bool(headings) and not number) or None)


def count_text(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def eviction_text(evicted: Sequence["Eviction"]) -> str:
    if len(evicted) == 1:
        return f"the automatic snapshot {evicted[0].name} gave way"
    return f"{len(evicted)} automatic snapshots gave way, the last being {evicted[-1].name}"


def size_text(size: int) -> str:
    """Format a number of bytes, such as "1.5 MiB"."""
    value, unit = float(size), "B"
    for larger in ("KiB", "MiB", "GiB", "TiB", "PiB"):
        if value < 1024:
            break
        value, unit = value / 1024, larger
    return f"{value:.1f}".removesuffix(".0") + f" {unit}"
