import contextlib

import asyncssh
import pytest

from protocols.sftp.server import Sftp


def connect(port, username="alice", **options):
    """An asyncssh connection that uses nothing of the user's own: no keys, agent or config."""
    plain = {"password": "shrdlu", "client_keys": None, "known_hosts": None}
    return asyncssh.connect("127.0.0.1", port, username=username, config=None, **plain | options)


@contextlib.contextmanager
def refused(code):
    with pytest.raises(asyncssh.SFTPError) as caught:
        yield caught
    assert caught.value.code == code, caught.value.reason


@pytest.fixture
async def port(listen):
    return await listen(Sftp)


@pytest.fixture
async def ssh(port):
    async with connect(port) as ssh:
        yield ssh


@pytest.fixture
async def sftp(ssh):
    """A client of version 6, which has a status code for each error."""
    return await ssh.start_sftp_client(sftp_version=6)


@pytest.fixture
def alice(store):
    return store.session(store.accounts.get("alice"))
