"""What each request does in the store, through asyncssh's client."""

import inspect
import stat

import asyncssh
import pytest
from asyncssh import SFTPAttrs

from backends import Access, Attributes, Grant, IfExists, Right
from protocols.sftp.filesystem.requests import FileSystem
from tests.protocols.sftp.conftest import refused


def test_every_operation_of_the_host_server_is_overridden():
    methods = inspect.getmembers(asyncssh.SFTPServer, inspect.isfunction)
    inherited = {name for name, _ in methods if name[0] != "_" and name not in vars(FileSystem)}
    assert inherited == {"convert_attrs", "format_longname", "map_path", "reverse_map_path"}


async def test_no_request_reaches_the_host(sftp, tmp_path):
    (tmp_path / "file").write_text("host")
    there, new = f"/../..{tmp_path}/file", f"{tmp_path}/new"
    requests = [
        *(call(there) for call in (sftp.open, sftp.stat, sftp.lstat, sftp.remove, sftp.readlink)),
        *(call(str(tmp_path)) for call in (sftp.listdir, sftp.rmdir, sftp.statvfs, sftp.realpath)),
        *(call(there, new) for call in (sftp.rename, sftp.posix_rename, sftp.link, sftp.symlink)),
        sftp.open(new, "w"),
        sftp.mkdir(new),
        sftp.truncate(there, 0),
        sftp.setstat(there, SFTPAttrs(permissions=0), follow_symlinks=False),
    ]
    for request in requests:
        with refused(asyncssh.FX_NO_SUCH_FILE):
            await request
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "host")]


async def test_each_refusal_has_its_status(sftp, alice, store):
    await alice.mkdir("/alice/dir")
    await alice.write_file("/alice/dir/file", b"x")
    await alice.symlink("/alice/loop", "loop")
    await store.administrator().write_file("/bob/secret", b"x")
    await store.administrator().mkdir("/bob/closed")
    await alice.create("/alice/busy")
    for code, request in [
        (asyncssh.FX_PERMISSION_DENIED, sftp.open("/bob/secret")),
        (asyncssh.FX_PERMISSION_DENIED, sftp.open("/bob/new", "w")),
        (asyncssh.FX_PERMISSION_DENIED, sftp.listdir("/bob/closed")),
        (asyncssh.FX_PERMISSION_DENIED, sftp.chown("dir/file", "bob", "bob")),
        (asyncssh.FX_NO_SUCH_FILE, sftp.open("missing", "r+")),
        (asyncssh.FX_FILE_ALREADY_EXISTS, sftp.open("dir/FILE", "x")),
        (asyncssh.FX_FILE_ALREADY_EXISTS, sftp.rename("loop", "dir/file")),
        (asyncssh.FX_FILE_IS_A_DIRECTORY, sftp.remove("dir")),
        (asyncssh.FX_FILE_IS_A_DIRECTORY, sftp.open("dir", "w")),
        (asyncssh.FX_NOT_A_DIRECTORY, sftp.rmdir("dir/file")),
        (asyncssh.FX_DIR_NOT_EMPTY, sftp.rmdir("dir")),
        (asyncssh.FX_LINK_LOOP, sftp.stat("loop")),
        (asyncssh.FX_INVALID_FILENAME, sftp.mkdir(b"caf\xe9")),
        (asyncssh.FX_INVALID_FILENAME, sftp.mkdir("n" * 256)),
        (asyncssh.FX_INVALID_PARAMETER, sftp.readlink("dir")),
        (asyncssh.FX_LOCK_CONFLICT, sftp.open("busy", "w")),
    ]:
        with refused(code):
            await request
    assert await sftp.listdir("/bob") == []


async def test_a_name_in_an_error_is_inert(sftp):
    with refused(asyncssh.FX_NO_SUCH_FILE) as caught:
        await sftp.stat("\x1b[2J")
    assert caught.value.reason == r"/alice/\x1b[2J does not exist."


async def test_awkward_names_and_deleting_while_listing(sftp, alice):
    names = {"a:b", "a;1", "a,b", "a>b", "a*", "$HOME.txt", "1st", "\u00e9", "new\nline"}
    for name in names | {f"file{n}" for n in range(140)}:
        await alice.write_file(f"/alice/{name}", name.encode())
    seen = []
    async for entry in sftp.scandir("."):
        seen.append(entry.filename)
        await sftp.remove(entry.filename)
    assert len(seen) == len(set(seen)) == len(names) + 140
    assert names < set(seen)


async def test_versions_and_rename_of_case(sftp, alice):
    for text in (b"one", b"two"):
        await alice.write_file("/alice/notes", text, IfExists.NEW_VERSION)
    async with sftp.open("notes", "wb") as file:
        await file.write(b"three")
    await sftp.rename("notes", "NOTES")
    versions = await alice.versions("/alice/notes")
    kept = [(entry.name, await alice.read_file(entry.ref)) for entry in versions]
    assert kept == [("NOTES", b"three"), ("NOTES", b"one")]


async def test_change_in_place_append_and_truncate(sftp, alice):
    await alice.write_file("/alice/f", b"0123456789")
    async with sftp.open("f", "r+b") as file:
        await file.write(b"ab", 2)
        assert await file.read(5, 0) == b"01ab4"
        assert await alice.read_file("/alice/f") == b"0123456789"
    async with sftp.open("f", "ab") as file:
        await file.write(b"!", 0)
    assert await alice.read_file("/alice/f") == b"01ab456789!"
    await sftp.truncate("f", 3)
    assert await alice.read_file("/alice/f") == b"01a"
    async with sftp.open("f", "rb") as file:
        with refused(asyncssh.FX_PERMISSION_DENIED):
            await file.write(b"x", 0)


async def test_a_mounted_file_system_sees_its_own_open_file(sftp, alice):
    async with sftp.open("draft", "wb") as file:
        await file.write(b"first")
        assert (await sftp.lstat("draft")).size == 5
        await sftp.chmod("draft", 0o666)
        await sftp.posix_rename("draft", "final")
        assert await alice.read_file("/alice/final") == b"first"
        await file.write(b" and last")
    assert await alice.read_file("/alice/final") == b"first and last"
    assert (await alice.stat("/alice/final")).header.access == Access()


async def test_an_uploaded_mode_narrows(sftp, alice):
    await alice.mkdir("/alice/pub", Attributes(defaults=Access(world=Right.READ)))
    for name, mode, world in [("a", 0o600, Right.NONE), ("b", 0o666, Right.READ)]:
        await (await sftp.open(f"pub/{name}", "w", SFTPAttrs(permissions=mode))).close()
        assert (await alice.stat(f"/alice/pub/{name}")).header.access.world == world


async def test_a_mounted_chmod_of_a_new_directory_widens(ssh, alice):
    sshfs = await ssh.start_sftp_client(sftp_version=3)
    await sshfs.mkdir("pub", SFTPAttrs(permissions=0o755))
    assert (await alice.stat("/alice/pub")).header.access.world == Right.NONE
    await sshfs.chmod("pub", stat.S_IFDIR | 0o755)
    assert (await alice.stat("/alice/pub")).header.access.world == Right.READ | Right.OBEY


async def test_sending_back_what_was_shown_loses_nothing(sftp, alice, store):
    grants = (Grant(store.accounts.get("bob").id, Right.READ),)
    access = Access(Right.READ, Right.READ | Right.APPEND, Right.READ, Right.OBEY, grants)
    given = Attributes(access=access, modified=-14_182_940 * 10**9)
    before = await alice.write_file("/alice/f", b"x", attributes=given)
    shown = await sftp.stat("f")
    assert (stat.filemode(shown.permissions)[1:], shown.mtime) == ("r--rw---x", 0)
    await sftp.chmod("f", shown.permissions)
    await sftp.utime("f", (shown.atime, shown.mtime))
    assert (await alice.stat("/alice/f")).header == before.header


@pytest.mark.parametrize("mode", [0o000, 0o444, 0o640, 0o666, 0o601])
async def test_chmod_reads_back_and_the_owner_may_still_delete(sftp, alice, mode):
    await alice.write_file("/alice/f", b"x")
    await sftp.chmod("f", mode)
    assert (await sftp.stat("f")).permissions == mode
    await sftp.remove("f")


async def test_free_space_is_the_quota(sftp, alice, store):
    await store.accounts.update("alice", quota=10 * 512)
    await alice.write_file("/alice/f", bytes(513))
    room = await sftp.statvfs(".")
    assert (room.frsize, room.blocks, room.bavail) == (512, 10, 8)
