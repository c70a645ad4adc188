"""Getting an `Administration`: through a running gateway, or else by opening the store."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import structlog

from backends.errors import StoreLocked
from gateway.control.client import Connection
from gateway.control.proxies import AnyAdministration, RemoteAdministration
from gateway.errors import GatewayError

if TYPE_CHECKING:  # The store's modules are imported only if this process opens it.
    from gateway.config import Config

log = structlog.get_logger()

_LOCK_TIMEOUT = 10.0
_POLL_INTERVAL = 0.05


@asynccontextmanager
async def administer(
    config: Config,
    *,
    live: bool = False,
    apply_users: bool = True,
    create: bool = True,
    read_only: bool = False,
) -> AsyncIterator[AnyAdministration]:
    """Connect to the running gateway's control socket, or else open the store in this process.

    If the store is locked, by another command or a gateway that is starting or stopping, retry.
    `live` requires a running gateway. `apply_users` updates the accounts from the YAML.
    Without `create`, a missing store is an error. With `read_only` it is too, and the store is
    opened for reading only, so its accounts are not updated.
    """
    deadline = time.monotonic() + _LOCK_TIMEOUT
    async with AsyncExitStack() as stack:
        while not (remote := await connect_to_gateway(stack, config.control)):
            if live:
                raise GatewayError("No gateway is running; start one with `fsgate serve`.")
            try:
                local = await _open_store(stack, config, apply_users, create, read_only)
            except StoreLocked:
                if time.monotonic() > deadline:
                    raise
                await asyncio.sleep(_POLL_INTERVAL)
            else:
                yield local
                return
        await _require_same_store(remote, config, only_warn=live or read_only)
        yield remote


async def connect_to_gateway(
    stack: AsyncExitStack, control: Path | None
) -> RemoteAdministration | None:
    """Return the gateway's proxy, or None if none answers. `stack` closes the connection."""
    if not control or not (connection := await Connection.open(control)):
        return None
    stack.push_async_callback(connection.close)
    return await RemoteAdministration.over(connection)


async def _open_store(
    stack: AsyncExitStack, config: Config, apply_users: bool, create: bool, read_only: bool
) -> AnyAdministration:
    if not create and (where := config.store.backend.vacancy()):
        raise GatewayError(
            f"There is no store {where}; check `store.backend` in the configuration."
        )
    from backends.devices.memory import MemoryBackend
    from gateway.core import Gateway

    if isinstance(config.store.backend, MemoryBackend):
        log.warning("No gateway is running, so this memory store is empty and will keep nothing.")
        read_only = False  # It has to be made before it can be read.
    gateway = Gateway(config)
    await gateway.open(read_only)
    stack.push_async_callback(gateway.stop)
    if apply_users and not read_only:
        await gateway.apply_users(config, starting=False)
    administration = gateway.administration()
    stack.push_async_callback(administration.close)
    return administration


async def _require_same_store(
    remote: RemoteAdministration, config: Config, only_warn: bool
) -> None:
    """Raise `GatewayError` if the gateway's store is on none of the configuration's devices."""
    from backends.devices.mirror import device_places

    serving, wanted = await remote.store_devices(), device_places(config.store.backend)
    if set(serving).isdisjoint(wanted):
        problem = (
            f"The running gateway has the store at {' and '.join(serving)}, but the configuration"
            f" now says {' and '.join(wanted)}; restart the gateway, or change `store` back."
        )
        if not only_warn:
            raise GatewayError(problem)
        log.warning(problem)
