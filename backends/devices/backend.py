"""The `Backend` base class: a kind of device's YAML options, and how to open it."""

from abc import abstractmethod
from collections.abc import Sequence

from backends.options import Options
from backends.volume.device import Device


class Backend(Options):
    """The `backend:` options of one kind of device, registered under `fsgate.backends`."""

    @abstractmethod
    def open(self) -> Sequence[Device]:
        """Lock and return the devices: one, or several that mirror each other. This blocks.

        A backend that has to make its device also formats it, with
        `backends.volume.root.format_devices`. One that exists is returned untouched.
        """

    def open_to_read(self) -> Sequence[Device]:
        """Like `open`, for a caller that will neither write nor flush, and has checked `vacancy`.

        It is optional. It lets a store be read where it cannot be written, and by several at once.
        """
        return self.open()

    def vacancy(self) -> str | None:
        """Return where `open` would make a new store, such as "at PATH", or None if it would not.

        It is optional. Read-only callers check it, so as not to make an empty store and report on
        it.
        """
        return None

    def new_size(self) -> int | None:
        """Return the size of the device that `open` would make, or None if none or not known.

        It is optional. A restore checks it, so as not to make a device that is too small.
        """
        return None
