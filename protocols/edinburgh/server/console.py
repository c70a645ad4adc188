"""The operator's commands of the 1977 and 1983 papers, from the console or over the wire."""

from collections.abc import Awaitable, Callable
from functools import partial

from backends import Privilege
from backends.errors import StoreError
from protocols.edinburgh.codec.names import PRINTER
from protocols.edinburgh.codec.syntax import Request
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.server.connection import Connection, ConnectionRegistry
from protocols.edinburgh.server.handlers.file_io import boot, boot_file
from protocols.edinburgh.server.line import IDLE, WRITING
from protocols.edinburgh.server.monitor import MonitorFlags
from protocols.edinburgh.spooler import Spooler
from protocols.site import ConsoleCommand, ConsoleError, Service

_EVERYTHING = MonitorFlags.ERRORS | MonitorFlags.COMMANDS | MonitorFlags.TRANSFERS
_MON = {
    "0": MonitorFlags.NOTHING,
    "1": _EVERYTHING,
    "2": MonitorFlags.ERRORS | MonitorFlags.COMMANDS,
}
_QUERYDEV = {
    "0": MonitorFlags.NOTHING,
    "1": MonitorFlags.ERRORS,
    "2": MonitorFlags.COMMANDS | MonitorFlags.TRANSFERS,
    "3": _EVERYTHING,
}


class _Refused(ConsoleError):
    """A failed operator command, with a message for the console and a code for a client."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


class Console(Service):
    """The operator's commands. Each takes upper-case parameters, and returns any text to print."""

    async def start(self) -> None:
        self._registry = await self.site.service(ConnectionRegistry)
        self._spooler = spooler = await self.site.service(Spooler)
        commands: dict[str, Callable[..., Awaitable[str | None]]] = {
            "USERS": self._users,
            "STATUS client": self._status,
            "KILL client": self._kill,
            "ABORT client": self._abort,
            "BOOT client": self._boot,
            "BIT9 client": self._bit9,
            "RETRY client": self._retry,
            "MON client,code": partial(self._set_monitoring, _MON),
            "QUERYDEV client,code": partial(self._set_monitoring, _QUERYDEV),
            "START LP": partial(self._for_printer, partial(spooler.switch, True)),
            "STOP LP": partial(self._for_printer, partial(spooler.switch, False)),
            "RESTART LP": partial(self._for_printer, spooler.restart),
            "LPON": partial(spooler.switch, True),
            "LPOFF": partial(spooler.switch, False),
            "LPRESET": spooler.restart,
        }
        for usage, command in commands.items():
            run = partial(_run, usage, command)
            self.site.commands[usage.split()[0]] = ConsoleCommand(usage, run)

    async def _users(self) -> str:
        lines = [
            f"{user.name} at {connection.name}, transactions: {user.transactions}"
            for connection in self._registry.connections
            for uno, user in connection.users.items()
            if uno
        ]
        return "\n".join(lines) or "No users"

    async def _status(self, name: str) -> str:
        if name == PRINTER:
            spooler = self._spooler
            fault = f" ({spooler.fault})" if spooler.fault else ""
            bit = {"printing": WRITING, "fault": "F"}.get(spooler.state, IDLE)
            return f"{PRINTER} {bit} {spooler.state}{fault}, files: {len(spooler.jobs())}"
        return "\n".join(
            f"{c.name} {c.line.activity} +{c.stream.received}/{c.stream.sent},"
            f" {c.line.bytes_left} left, {c.client.protocol} from {c.client.peer},"
            f" users: {len(c.users) - 1}, transactions: {len(c.involved)}"
            for c in self._connections(name)
        )

    async def _kill(self, name: str) -> None:
        if name == PRINTER:
            await self._spooler.restart(kill=True)
            return
        for connection in self._connections(name):
            await connection.line.submit(connection.kill, force=True)

    async def _abort(self, name: str) -> None:
        for connection in self._connections(name):
            clear = partial(connection.clear, keep_temporaries=True)
            await connection.line.submit(clear, force=True)

    async def _boot(self, name: str) -> None:
        connection = self._connections(name)[-1]
        if not await boot_file(connection):
            message = f"{name} has no boot file. Give it one under edinburgh: clients: in the YAML."
            raise _Refused(Code.FILE_DOES_NOT_EXIST, message)
        await boot(connection)

    async def _bit9(self, name: str) -> None:
        endings = [c.line.bit9 for c in self._connections(name) if c.line.bit9]
        if not endings:
            raise _Refused(Code.DEVICE_NOT_IN_USE, f"{name} is not in a WRITEFILE.")
        await endings[-1]()

    async def _retry(self, name: str) -> None:
        """Retry after a fault. Only the printer can have one: a failed connection is closed."""
        if name != PRINTER:
            self._connections(name)
        if name != PRINTER or not self._spooler.fault:
            raise _Refused(Code.DEVICE_NOT_IN_USE, f"{name} is not in the error state.")
        await self._spooler.restart()

    async def _set_monitoring(self, codes: dict[str, MonitorFlags], name: str, code: str) -> None:
        if (flags := codes.get(code or "0")) is None:
            raise _Refused(Code.INVALID_PARAMETERS, f"The code is one of {', '.join(codes)}.")
        if name == PRINTER:
            return  # The printer's faults are always logged, and it sends no commands.
        known = self._registry.shared.client_settings(name) is not None
        for connection in self._registry.named(name) if known else self._connections(name):
            connection.monitor.flags = flags
        if not name.startswith("#"):
            self._registry.monitor_flags[name] = flags

    async def _for_printer(self, action: Callable[[], Awaitable[None]], name: str) -> None:
        if name != PRINTER:
            raise _Refused(Code.UNKNOWN_DEVICE, f"The only spool device is {PRINTER}.")
        await action()

    def _connections(self, name: str) -> list[Connection]:
        if connections := self._registry.named(name):
            return connections
        present = ", ".join(dict.fromkeys(c.name for c in self._registry.connections)) or "none"
        raise _Refused(Code.UNKNOWN_DEVICE, f"No client {name!r} is connected. Try: {present}.")


async def _run(usage: str, command: Callable[..., Awaitable[str | None]], text: str) -> str:
    wanted = len(usage.replace(",", " ").split()) - 1
    given = text.upper().replace(",", " ").split()
    if not min(wanted, 1) <= len(given) <= wanted:
        raise _Refused(Code.INVALID_PARAMETERS, f"The form is {usage}.")
    try:
        return await command(*given, *[""] * (wanted - len(given))) or ""
    except Refusal as refusal:
        cause = refusal.code.name.replace("_", " ").lower()
        raise _Refused(refusal.code, f"That could not be done: {cause}.") from refusal
    except StoreError as error:
        raise _Refused(Code.DISC_TRANSFER_ERROR, str(error)) from error


async def control(connection: Connection, request: Request) -> bytes:
    """Run an operator's command for an administrator. 1977 has no uno, so any logon here counts."""
    command = request["system-command"]
    if connection.dialect.year == 1977:
        users = list(connection.users.values())
    else:
        users = [connection.user(request)]
    privileged = any(Privilege.ADMIN in user.session.privileges for user in users)
    if not privileged and not _is_emergency_bit9(connection, command):
        raise Refusal(Code.NO_AUTHORITY)
    try:
        return connection.syntax.text(await connection.site.console(command))
    except ConsoleError as error:
        code = error.code if isinstance(error, _Refused) else Code.UNKNOWN_COMMAND
        raise Refusal(code, command) from error


def _is_emergency_bit9(connection: Connection, command: str) -> bool:
    """Return True for a BIT9 that any 1977 client may give: for itself or an unprotected device."""
    word, _, name = command.replace(",", " ").rstrip().partition(" ")
    if connection.dialect.year != 1977 or word != "BIT9":
        return False
    return name == connection.name or not connection.shared.is_protected(name)
