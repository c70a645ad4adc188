"""A refused write or a failing device gives its own status, and the old content stays."""

import asyncssh
import pytest

from backends import Store
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given
from tests.protocols.sftp.conftest import refused

OLD = b"the old content " * 20_000


@pytest.fixture
def device():
    return FaultyDevice.formatted(4 * 2**20)


@pytest.fixture
async def store(device):
    async with await Store.open(store_options(Given(device))) as store:
        await store.accounts.add("alice", password="shrdlu")
        await store.administrator().write_file("/alice/f", OLD)
        yield store


@pytest.mark.parametrize(
    ("quota", "code"),
    [(2**20, asyncssh.FX_QUOTA_EXCEEDED), (None, asyncssh.FX_NO_SPACE_ON_FILESYSTEM)],
)
async def test_no_room_fails_the_close_too(sftp, store, alice, quota, code):
    await store.accounts.update("alice", quota=quota)
    file = await sftp.open("f", "wb")
    await file.write(b"fits")
    for request in (file.write(b"too far", 5 * 2**20), file.write(b"fits", 4), file.close()):
        with refused(code):
            await request
    assert await alice.read_file("/alice/f") == OLD
    assert store.open_files == 0


async def test_two_uploads_cannot_pass_the_quota_together(sftp, store):
    await store.accounts.update("alice", quota=len(OLD) + 4096)
    first, second = await sftp.open("a", "wb"), await sftp.open("b", "wb")
    await first.write(bytes(3000))
    with refused(asyncssh.FX_QUOTA_EXCEEDED):
        await second.write(bytes(3000))


async def test_a_failed_flush_then_a_read_only_store(sftp, device, alice):
    file = await sftp.open("f", "wb")
    await file.write(b"new")
    device.fail("flush")
    with refused(asyncssh.FX_FAILURE) as caught:
        await file.close()
    assert "could not be flushed" in caught.value.reason
    with refused(asyncssh.FX_WRITE_PROTECT):
        await sftp.mkdir("d")
    assert await alice.read_file("/alice/f") == OLD


async def test_a_read_error_and_damage(ssh, sftp, device):
    async with sftp.open("f", "rb") as file:
        device.broken = {"read"}
        with refused(asyncssh.FX_FAILURE):
            await file.read(10, 0)
        device.broken = set()
        device.flip(device.find(b"the old content"))
        with refused(asyncssh.FX_FILE_CORRUPT):
            await file.read(10, 0)
    done = await ssh.run("scp -f f", input=b"\0\0\0", encoding=None)
    assert done.stdout.partition(b"\n")[2][len(OLD) :].startswith(b"\1scp: ")
    assert done.exit_status == 1
