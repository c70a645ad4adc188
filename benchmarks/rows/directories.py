"""How the cost of an operation grows with its directory."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial

from benchmarks.errors import require
from benchmarks.installation import Gateway
from benchmarks.report import Line, cost
from benchmarks.rig import Rig, Trial, timed
from benchmarks.rows.crowded import Home, crowded, homes

_LOOK_UPS = 1000
_CREATIONS = 200


class _Visitor:
    """The owner of a home, logged on to NFILE and 1983. A trial gives the time for one file."""

    def __init__(self, rig: Rig, gateway: Gateway, home: Home, stack: ExitStack) -> None:
        self._random = rig.random
        self._nfile = stack.enter_context(gateway.nfile(user=home.user))
        self._filestore = stack.enter_context(gateway.filestore_1983(user=home.user))
        self._names = home.names()
        self._aliases = crowded(rig).aliases[home]
        self._look_ups = min(_LOOK_UPS, rig.scale.entries)
        self._creations = min(_CREATIONS, rig.scale.entries)

    def trials(self) -> dict[str, Trial]:
        return {
            "Look-up by real name": partial(self._look_up, self._nfile.probe, self._names),
            "Look-up by alias": partial(self._look_up, self._open_and_close, self._aliases),
            "Create by real name": partial(self._create, self._write),
            "Create by alias": partial(self._create, self._write_and_find_alias),
        }

    def _look_up(self, look_up: Callable[[str], object], names: list[str]) -> float:
        chosen = self._random.sample(names, self._look_ups)
        return timed(lambda: [look_up(name) for name in chosen])[0] / len(chosen)

    def _create(self, create: Callable[[str], object]) -> float:
        """The new names are scattered among the old ones."""
        chosen = [f"{name}.new" for name in self._random.sample(self._names, self._creations)]
        seconds, _ = timed(lambda: [create(name) for name in chosen])
        for name in chosen:
            self._nfile.delete(name)
        return seconds / len(chosen)

    def _open_and_close(self, alias: str) -> None:
        self._filestore.close(self._filestore.open(alias))

    def _write(self, name: str) -> None:
        self._nfile.write(name, b"new")

    def _write_and_find_alias(self, name: str) -> None:
        self._write(name)
        content = b"".join(self._filestore.readfile(self._filestore.finfo(1)))
        require(content == b"new", "An alias led to the wrong file.")


def look_up(rig: Rig) -> Iterator[Line]:
    few, _, many = homes(rig)
    with crowded(rig).installation.serve() as gateway, ExitStack() as stack:
        small, large = (_Visitor(rig, gateway, home, stack).trials() for home in (few, many))
        for work in small:
            seconds = rig.alternate({"small": small[work], "large": large[work]})
            ours, theirs = 1e6 * seconds["large"], 1e6 * seconds["small"]
            yield cost(f"{work}, {many}", "µs", ours, f"{few}:", theirs, 1.5)


def listing(rig: Rig) -> Iterator[Line]:
    few, some, _ = homes(rig)
    ways = {"NFILE DIRECTORY": _by_nfile, "1977 DIRECTORY": _by_1977, "1983 Finfo": _by_finfo}
    with crowded(rig).installation.serve() as gateway:
        for way, trial in ways.items():
            small, large = partial(trial, gateway, few), partial(trial, gateway, some)
            seconds = rig.alternate({"small": small, "large": large})
            ours, theirs = 1e3 * seconds["large"], 1e3 * seconds["small"]
            yield cost(f"Listing by {way}, {some}", "ms", ours, f"{few}:", theirs, 12)


def _by_nfile(gateway: Gateway, home: Home) -> float:
    with gateway.nfile(user=home.user) as nfile:
        seconds, tokens = timed(nfile.directory)
    require(sorted(nfile.names_in(tokens)) == home.names(), "NFILE's listing is wrong.")
    return seconds


def _by_1977(gateway: Gateway, home: Home) -> float:
    with gateway.filestore_1977(user=home.user) as filestore:
        seconds, text = timed(filestore.directory)
    _require_one_each([line.split()[0] for line in text.decode().splitlines()], home)
    return seconds


def _by_finfo(gateway: Gateway, home: Home) -> float:
    with gateway.filestore_1983(user=home.user) as filestore:
        seconds, aliases = timed(filestore.listing)
    _require_one_each(aliases, home)
    return seconds


def _require_one_each(aliases: list[str], home: Home) -> None:
    complaint = f"{len(aliases):,} names were listed for {home.files:,} files, or one twice."
    require(len(aliases) == len(set(aliases)) == home.files, complaint)
