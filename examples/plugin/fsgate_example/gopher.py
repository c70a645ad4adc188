"""A front end: one user's home, read-only, in the manner of Gopher."""

from backends import Entry, Kind, Session
from backends.errors import StoreError
from backends.options import Options
from protocols.frontend import FrontEnd, ListenerError
from protocols.site import Client
from protocols.stream import LineTooLong
from protocols.trace import printable


class ListenerOptions(Options):
    """The keys of each `protocol: gopher` listener."""

    user: str


class Section(Options):
    """The top-level `gopher:` section."""

    banner: str = "Welcome"


class Gopher(FrontEnd[ListenerOptions]):
    protocol = "gopher"
    options_model = ListenerOptions
    section = ("gopher", Section)

    async def start(self) -> None:
        if not self.site.store.accounts.find(self.options.user):
            raise ListenerError(f"there is no user {self.options.user!r}; add one under `users`")

    async def serve(self, client: Client) -> None:
        if not await client.next_request():
            return
        try:
            line = await client.stream.read_line(self.site.limits.line)
            selector = line.decode(errors="replace").strip()
            if client.traced:
                client.trace("request", selector, line)
            await self._answer(client, selector)
        except (StoreError, LineTooLong) as error:
            client.stream.write(_item("3", str(error)) + b".\r\n")

    async def name_of(self, entry: Entry) -> str | None:
        account = self.site.store.accounts.find(self.options.user)
        inside = account and entry.path.startswith(f"{account.home}/")
        return entry.path if inside else None

    async def _answer(self, client: Client, selector: str) -> None:
        # The store decides what this user may see, and keeps the session within the home.
        account = self.site.store.accounts.get(self.options.user)
        session = self.site.store.session(account, source=client.source, confine=account.home)
        client.sessions.append(session)
        client.stream.patience = self.site.limits.transfer_timeout
        entry = await session.stat(account.home if selector in ("", "/") else selector)
        if entry.header.kind is Kind.DIRECTORY:
            await self._send_menu(client, session, entry.path)
            return
        async with await session.open(entry.path) as reader:
            async for chunk in reader.chunks():
                client.stream.write(chunk)
                await client.stream.drain()

    async def _send_menu(self, client: Client, session: Session, path: str) -> None:
        stream = client.stream
        address = stream.transport.get_extra_info("sockname")
        host, port = address[:2] if isinstance(address, tuple) else ("", 0)
        stream.write(_item("i", self.site.section(Section).banner))
        async for entry in session.list(path):
            kind = "1" if entry.header.kind is Kind.DIRECTORY else "9"
            stream.write(_item(kind, entry.name, entry.path, host, port))
            await stream.drain()
        stream.write(b".\r\n")


def _item(kind: str, title: str, selector: str = "", host: str = "", port: int = 0) -> bytes:
    return f"{kind}{printable(title)}\t{printable(selector)}\t{host}\t{port}\r\n".encode()
