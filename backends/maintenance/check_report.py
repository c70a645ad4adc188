"""The result of a check, which a command can show without importing the store."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class CheckReport:
    """The result of `Store.check`: what is wrong, what was repaired, and the store's totals."""

    problems: list[str] = field(default_factory=list)
    """What is wrong, after any repairs. A sound store has none."""
    damaged: list[str] = field(default_factory=list)
    """The paths of the files and directories found damaged or guessed at, even if saved."""
    repairs: list[str] = field(default_factory=list)
    """What was repaired, including any repairs made while the store was opened."""
    files: int = 0
    directories: int = 0
    bytes: int = 0
    missing_devices: int = 0
    """How many of the problems are only that the mirror is without a device."""
