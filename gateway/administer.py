"""Administering a store in the same way whether or not a gateway is serving it."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, cast

import structlog

from backends.errors import StoreLocked
from gateway.control.client import Connection
from gateway.control.proxies import RemoteAdministration
from gateway.errors import GatewayError

if TYPE_CHECKING:  # The store is imported only to be opened here.
    from gateway.config import Config
    from gateway.control.administration import Administration

log = structlog.get_logger()

_PATIENCE = 10.0
_LOOK_AGAIN = 0.05


@asynccontextmanager
async def administer(
    config: Config,
    *,
    live: bool = False,
    apply_users: bool = True,
    create: bool = True,
    read_only: bool = False,
) -> AsyncIterator[Administration]:
    """Reach the store through its gateway's control socket, or else open it here.

    If another command has it open, or a gateway is starting or stopping, this waits a while.
    With `live`, only a running gateway will do. Without `apply_users`, no account changes.
    Without `create`, a store that is not there yet is refused. With `read_only`, one that is
    there is opened to be read, and so keeps its accounts as they are.
    """
    deadline = time.monotonic() + _PATIENCE
    async with AsyncExitStack() as stack:
        while True:
            try:
                administration = await _reach(stack, config, live, apply_users, create, read_only)
                break
            except StoreLocked:
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(_LOOK_AGAIN)
        yield administration


async def through_gateway(stack: AsyncExitStack, control: Path | None) -> Administration | None:
    """None if no gateway answers at that socket. `stack` hangs up."""
    if not control or not (connection := await Connection.open(control)):
        return None
    stack.push_async_callback(connection.close)
    return cast("Administration", await RemoteAdministration.over(connection))


async def _reach(
    stack: AsyncExitStack,
    config: Config,
    live: bool,
    apply_users: bool,
    create: bool,
    read_only: bool,
) -> Administration:
    if remote := await through_gateway(stack, config.control):
        return remote
    if live:
        raise GatewayError("No gateway is running; start one with `fsgate serve`.")
    where = config.store.backend.vacancy()
    if where and not create:
        raise GatewayError(
            f"There is no store {where}; check `store.backend` in the configuration."
        )
    from backends.devices.memory import MemoryBackend
    from gateway.core import Gateway

    if apply_users and isinstance(config.store.backend, MemoryBackend):
        log.warning("No gateway is running, so this memory store is empty and will keep nothing.")
    gateway = Gateway(config)
    read_only = read_only and not where
    await gateway.open(read_only)
    stack.push_async_callback(gateway.stop)
    if apply_users and not read_only:
        await gateway.apply_users(config, starting=False)
    administration = gateway.administration()
    stack.push_async_callback(administration.close)
    return administration
