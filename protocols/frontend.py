"""The interface between the gateway and a front end, which is one protocol's server."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic

import structlog

from backends import Entry, audit
from backends.options import Options
from protocols.site import Client, OptionsT, Site
from protocols.stream import Stream

log = structlog.get_logger()


class ListenerError(Exception):
    """A listener's options do not suit the store, so it cannot start. The text says why."""


class FrontEnd(ABC, Generic[OptionsT]):
    """One listener's server. Register a subclass under the entry-point group `fsgate.protocols`."""

    protocol: ClassVar[str]
    """The protocol's name in YAML, which is also the name of its entry point."""
    options_model: ClassVar[type[Options]] = Options
    """The listener's keys, beyond `protocol` and its transport."""
    section: ClassVar[tuple[str, type[Options]] | None] = None
    """The key and model of a top-level YAML section that its listeners share."""
    cleartext: ClassVar[bool] = True
    transports: ClassVar[tuple[str, ...]] = ()
    """The YAML keys of the transports that can carry it, if not all can."""

    def __init__(self, site: Site, options: OptionsT) -> None:
        self.site = site
        self.options = options

    async def start(self) -> None:
        """Prepare, before the first client. May raise `ListenerError`."""

    @abstractmethod
    async def serve(self, client: Client) -> None:
        """Talk to one client until it has finished.

        The stream's own errors need not be caught. To stop, the gateway cancels this task
        once, and waits for it to clean up.
        """

    async def before_stop(self) -> None:
        """Warn clients, just before they are disconnected. This must not wait for them."""

    async def name_of(self, entry: Entry) -> str | None:
        """Return this listener's name for the entry, or None if its clients cannot see it."""
        return entry.path

    async def attend(
        self,
        stream: Stream,
        peer: str,
        source: str,
        *,
        permanent: bool = False,
        arrived: Callable[[Client], None] | None = None,
    ) -> None:
        """Register a stream as a client and serve it, logging errors so that no other is harmed.

        The stream is closed afterwards, unless it is permanent. `arrived` is called with the
        new `Client` before it is served.
        """
        site = self.site
        client = Client(site, stream, self.protocol, peer, source, next(site.numbers), permanent)
        site.clients[client.number] = client
        audit.ORIGIN.set((None, self.protocol, peer))
        try:
            if arrived:
                arrived(client)
            await self.serve(client)
        except (ConnectionError, EOFError, TimeoutError) as error:
            log.info("client dropped", protocol=self.protocol, peer=peer, cause=repr(error))
        except Exception:
            log.exception("front end failed", protocol=self.protocol, peer=peer)
        except BaseException:
            stream.patience = 0.5  # Stopping: wait only briefly for the last output to go.
            raise
        finally:
            try:
                for session in client.sessions:
                    await session.close()
            finally:
                del site.clients[client.number]
                if not permanent:
                    if stream.patience is None:
                        stream.patience = site.limits.transfer_timeout
                    await stream.close()
