"""Which host key a client is shown, and when each is made."""

import asyncio

import asyncssh
import pytest

from protocols.sftp.server import Sftp
from tests.protocols.sftp.conftest import connect

ECDSA = "ecdsa-sha2-nistp256"


async def shown(port, *algorithms, **options):
    async with connect(port, server_host_key_algs=algorithms, **options) as ssh:
        return ssh.get_server_host_key()


async def test_a_key_is_made_once_when_it_is_first_needed_and_kept(port, store, site, listen):
    await shown(port, "ssh-ed25519")
    assert not await store.setting("sftp.host-key.ecdsa")
    assert not await store.setting("sftp.host-key.rsa")
    keys = await asyncio.gather(*(shown(port, ECDSA) for _ in range(3)))
    await site.stop()
    keys.append(await shown(await listen(Sftp), ECDSA))
    kept = asyncssh.import_private_key(await store.setting("sftp.host-key.ecdsa"))
    assert {key.public_data for key in keys} == {kept.public_data}


async def test_whoever_can_use_the_first_key_is_shown_that(port):
    assert (await shown(port, ECDSA, "rsa-sha2-256", "ssh-ed25519")).algorithm == b"ssh-ed25519"


async def test_openssh_is_shown_the_key_that_it_puts_first(port):
    key = await shown(port, ECDSA, "ssh-ed25519", client_version="OpenSSH_9.2")
    assert key.algorithm == ECDSA.encode()


async def test_sha_1_is_not_offered(port):
    with pytest.raises(asyncssh.KeyExchangeFailed):
        await shown(port, "ssh-rsa")
