"""What a kind of device must give, to be named in the YAML."""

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
        """Like `open`, for a caller that will neither write nor flush, and has asked `vacancy`.

        It is optional. It lets a store be read where it cannot be written, and by several at once.
        """
        return self.open()

    def vacancy(self) -> str | None:
        """Where `open` would make a new store, such as "at PATH"; or None if it would not.

        It is optional. Whoever only reads asks, so as neither to make one nor to vouch for it.
        """
        return None

    def new_size(self) -> int | None:
        """The size of the device that `open` would make, if it would make one and that is known.

        It is optional. A restore asks, so as to make nothing that is too small.
        """
        return None
