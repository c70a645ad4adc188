"""The base class for the server's state of one NFILE or QFILE session (a dialogue, section 3)."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from typing import Any, Self, TypeVar

from backends import Account, Privilege
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.lispm.pathnames import Syntax
from protocols.lispm.view import View
from protocols.site import Client

T = TypeVar("T")


class BaseDialogue(ABC):
    """One session's logged-in user and background tasks.

    Leaving `async with` closes its data connections and aborts its openings (section 8.25).
    """

    def __init__(self, client: Client, syntax: Syntax, replace: str) -> None:
        self.client = client
        self.syntax = syntax
        self.user: View | None = None
        self._if_exists = "NEW-VERSION" if syntax.versions else replace.upper()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._crash: BaseException | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        openings = self._close_channels()
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)
        for opening in filter(None, openings):
            await opening.abort()
        if self._crash:
            raise self._crash

    @property
    def view(self) -> View:
        if self.user is None:
            raise Refusal("NLI", "Log in first")
        return self.user

    async def log_in(self, user: str, password: str) -> Account:
        """Log the user in. After a second LOGIN, open files stay with the user who opened them."""
        client, store = self.client, self.client.site.store
        session = await store.logon(user, password, source=client.source)
        session.privileges = Privilege.NONE
        client.sessions[:] = [session, *(old for old in client.sessions if old.openings)]
        self.user = View(session, self.syntax, self._if_exists)
        return store.accounts.get(user)

    def switch_capability(self, capability: str, *, on: bool) -> dict[str, bool]:
        """Enable or disable the named privileges, and return whether each change succeeded."""
        session = self.view.session
        named = Privilege.__members__.get(capability.upper(), Privilege.NONE)
        session.privileges = session.privileges | named if on else session.privileges & ~named
        outcomes = {str(each.name): (each in session.privileges) == on for each in named}
        return outcomes or {capability: False}

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Start a task that is cancelled with the dialogue, and whose failure ends the dialogue."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._task_done)
        return task

    @abstractmethod
    def _close_channels(self) -> list[Opening | None]:
        """Close the channels and data connections, and return the openings still to be aborted."""

    def _task_done(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._crash = error
            self.client.stream.abort()
