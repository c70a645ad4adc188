"""One account's handles share a file, and keep it whatever becomes of its name."""

import asyncio

import asyncssh
import pytest

from backends import Access, Attributes, Right
from tests.conftest import eventually
from tests.protocols.sftp.conftest import connect, refused, stored


@pytest.fixture
async def second(port):
    """The same account, on another connection."""
    async with connect(port) as ssh:
        yield await ssh.start_sftp_client(sftp_version=6)


async def test_two_connections_append_to_one_file(ssh, sftp, second, site, alice):
    out, err = await sftp.open("log", "ab"), await second.open("log", "ab")
    await out.write(b"out ")
    await err.write(b"err ")
    assert await second.listdir(".") == ["log"]
    assert (await second.stat("log")).size == 8
    assert await stored(alice) == {}
    await out.close()
    ssh.close()
    await eventually(lambda: len(site.clients) == 1)
    await err.write(b"more")
    await err.close()
    assert await stored(alice) == {"log": b"out err more"}


async def test_many_handles_opened_at_once_lose_nothing(sftp, second, alice, store):
    async def append(client, letter):
        async with client.open("log", "ab") as file:
            await file.write(letter.encode())

    await asyncio.gather(*map(append, [sftp, second] * 10, "abcdefghijklmnopqrst"))
    assert bytes(sorted(await alice.read_file("/alice/log"))) == b"abcdefghijklmnopqrst"
    assert store.open_files == 0


async def test_a_replacement_is_its_connections_own_until_it_is_whole(sftp, second, alice):
    await alice.write_file("/alice/f", b"the old content")
    early, own = await second.open("f", "rb"), await sftp.open("f", "rb")
    async with sftp.open("f", "wb") as file:
        await file.write(b"new")
        assert await own.read(99, 0) == b"new"
        assert await (await second.open("f", "rb")).read() == b"the old content"
        for mode in ("wb", "ab"):
            with refused(asyncssh.FX_LOCK_CONFLICT):
                await second.open("f", mode)
    assert (await early.read(), await own.read(99, 0)) == (b"the old content", b"new")


async def test_two_whole_uploads_are_never_mixed(sftp, second, alice):
    async with sftp.open("f", "wb") as file:
        await file.write(b"first")
        with refused(asyncssh.FX_LOCK_CONFLICT):
            await second.open("f", "wb")
    assert await stored(alice) == {"f": b"first"}


async def test_a_reader_lets_other_worlds_write_once_the_upload_is_closed(sftp, alice):
    async with sftp.open("f", "wb") as file:
        await file.write(b"one")
        reader = await sftp.open("f", "rb")
    await alice.write_file("/alice/f", b"two")
    assert await reader.read() == b"one"


async def test_a_reader_goes_back_to_the_old_content_if_the_writer_is_dropped(
    ssh, sftp, second, site, alice
):
    await alice.write_file("/alice/f", b"old")
    reader = await second.open("f", "rb")
    await (await sftp.open("f", "r+b")).write(b"NEW!")
    assert await reader.read(9, 0) == b"NEW!"
    ssh.abort()
    await eventually(lambda: len(site.clients) == 1)
    assert await reader.read(9, 0) == b"old"


async def test_closing_an_idle_handle_does_not_publish_half_an_upload(sftp, alice):
    await alice.write_file("/alice/f", b"old")
    await (await sftp.open("f", "wb")).write(b"half")
    await (await sftp.open("f", "r+b")).close()
    assert await stored(alice) == {"f": b"old"}


async def test_a_file_that_was_made_and_closed_outlasts_another_handles_drop(
    ssh, sftp, second, site, alice
):
    maker = await second.open("f", "ab")
    await sftp.open("f", "ab")
    await maker.close()
    ssh.abort()
    await eventually(lambda: len(site.clients) == 1)
    assert await stored(alice) == {"f": b""}


async def test_a_refused_write_fails_every_handle(sftp, store, alice):
    await store.accounts.update("alice", quota=2048)
    first, other = await sftp.open("f", "ab"), await sftp.open("f", "ab")
    await other.write(b"would be lost")
    for request in (first.write(bytes(4096)), other.close(), first.close()):
        with refused(asyncssh.FX_QUOTA_EXCEEDED):
            await request
    async with sftp.open("f", "ab") as again:
        await again.write(b"afresh")
    assert await stored(alice) == {"f": b"afresh"}


async def test_a_handle_keeps_its_rights_and_a_new_one_needs_its_own(sftp, alice):
    await alice.write_file("/alice/f", b"")
    async with sftp.open("f", "ab") as file:
        await sftp.chmod("f", 0o400)
        with refused(asyncssh.FX_PERMISSION_DENIED):
            await sftp.open("f", "ab")
        await sftp.rename("f", "g")
        await file.write(b"kept")
    assert await stored(alice) == {"g": b"kept"}


async def test_sharing_lets_no_one_read_what_they_may_only_write(sftp, store):
    box = Attributes(access=Access(world=Right.MODIFY))
    await store.administrator().write_file("/bob/box", b"secret", attributes=box)
    async with sftp.open("/bob/box", "ab") as file:
        for request in (file.read(6, 0), sftp.open("/bob/box", "rb"), sftp.open("/bob/box", "r+b")):
            with refused(asyncssh.FX_PERMISSION_DENIED):
                await request


async def test_a_handle_never_changes_the_file_that_took_its_name(sftp, alice):
    await alice.write_file("/alice/f", b"first")
    reader = await sftp.open("f", "rb")
    await alice.rename("/alice/f", "/alice/g")
    before = await alice.write_file("/alice/f", b"second")
    with refused(asyncssh.FX_NO_SUCH_FILE):
        await reader.chmod(0o666)
    assert await alice.stat("/alice/f") == before


async def test_a_failed_copy_leaves_its_target_alone(sftp, alice):
    await alice.write_file("/alice/f", b"old")
    await alice.write_file("/alice/g", b"source")
    source, target = await sftp.open("g", "ab"), await sftp.open("f", "wb")
    for request in (sftp.remote_copy(source, target), target.close()):
        with refused(asyncssh.FX_PERMISSION_DENIED):
            await request
    assert await alice.read_file("/alice/f") == b"old"


async def test_a_file_is_not_copied_into_itself_for_ever(sftp, alice):
    await alice.write_file("/alice/f", bytes(2**18))
    source, target = await sftp.open("f", "rb"), await sftp.open("f", "ab")
    with refused(asyncssh.FX_INVALID_PARAMETER):
        await sftp.remote_copy(source, target)


async def test_disabling_ends_a_shared_upload_and_a_listing(sftp, second, site, store):
    await (await sftp.open("f", "ab")).write(b"never")
    file = await second.open("f", "ab")
    await store.accounts.update("alice", enabled=False)
    # asyncssh's `close` sends nothing, and says nothing, once it knows that the connection is lost.
    handle = asyncssh.packet.String(file.handle)
    close = file._handler._make_request(asyncssh.sftp.FXP_CLOSE, handle)
    for request in (close, sftp.listdir(".")):
        with pytest.raises((asyncssh.Error, ConnectionError)):
            await request
    await eventually(lambda: not site.clients)
    assert (await stored(store.administrator()), store.open_files) == ({}, 0)


async def test_disabling_ends_an_scp_whose_bytes_have_all_come(ssh, site, store):
    writer, reader, _ = await ssh.open_session("scp -t .", encoding=None)
    writer.write(b"C0644 3 f\nnew")
    await reader.readexactly(2)
    await store.accounts.update("alice", enabled=False)
    await eventually(lambda: not site.clients)
    assert await stored(store.administrator()) == {}


async def test_a_refused_rename_publishes_nothing_and_the_upload_goes_on(sftp, alice):
    await alice.write_file("/alice/f", b"old")
    async with sftp.open("f", "wb") as file:
        await file.write(b"half")
        for request in sftp.rename("f", "/bob/f"), sftp.link("f", "/bob/f"):
            with refused(asyncssh.FX_PERMISSION_DENIED):
                await request
        assert await stored(alice) == {"f": b"old"}
        await file.write(b" and half")
    assert await stored(alice) == {"f": b"half and half"}


async def test_two_uploads_renamed_onto_each_other_do_not_wait_for_ever(sftp, second, alice):
    async with sftp.open("f", "wb") as one, second.open("g", "wb") as other:
        await asyncio.gather(one.write(b"one"), other.write(b"other"))
        renames = sftp.posix_rename("f", "g"), second.posix_rename("g", "f")
        async with asyncio.timeout(60):
            assert None in await asyncio.gather(*renames, return_exceptions=True)
    assert list((await stored(alice)).values()) in ([b"one"], [b"other"])


async def test_a_size_that_comes_with_a_refused_date_is_never_published(sftp, alice):
    await alice.write_file("/alice/f", b"old")
    file = await sftp.open("f", "r+b")
    for request in file.setstat(asyncssh.SFTPAttrs(size=1, atime=1, mtime=2**40)), file.close():
        with refused(asyncssh.FX_INVALID_PARAMETER):
            await request
    assert await stored(alice) == {"f": b"old"}


async def test_a_size_and_a_mode_are_set_together(sftp, alice):
    await alice.write_file("/alice/f", b"old")
    await sftp.setstat("f", asyncssh.SFTPAttrs(size=1, permissions=0o755))
    assert (await sftp.stat("f")).permissions & 0o777 == 0o755
    await sftp.setstat("f", asyncssh.SFTPAttrs(size=2, atime=5, mtime=7))
    assert (await stored(alice), (await sftp.stat("f")).mtime) == ({"f": b"o\0"}, 7)
