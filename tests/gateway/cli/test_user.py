"""`fsgate user`."""

import json

import asyncssh
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway import ConfigError, Gateway
from gateway.accounts.from_filestore import UserFiles

# Figures 5.1 and 5.2 of The New Filestores give the form of these.
USER_IDS = """\
! Username  ID     P   S      Groups
ANN         10002  13  0      -1 -2 -3
BEN         10003  0   10002
CAT         10004  0   -3     -5
! 10010
"""
USER_DATA = """\
! Username  Home directory  Name
ANN         Staff:ANN       "Ann Exämple"
BEN         Staff:BEN       ""
"""
GROUP_IDS = "$System -1\n$Staff  -2  ! everyone upstairs\n! -6\n"


@pytest.fixture
def show(fsgate):
    async def show(name, *keys):
        found = json.loads((await fsgate("user", "show", name, "--json")).stdout)
        return [found[key] for key in keys]

    return show


@pytest.fixture
def files(tmp_path):
    def files(encoding="utf-8", newline="\n", **texts):
        for name, text in texts.items():
            (tmp_path / name).write_text(text, encoding, newline=newline)
        return [f"--{name.replace('_', '-')}={tmp_path / name}" for name in texts]

    return files


async def test_add_change_and_remove(either_way, fsgate, show):
    await fsgate("user", "group", "add", "staff")
    await fsgate("user", "add", "bob", "cy", "--quota", "10 MiB", "--groups", "staff")
    options = ["--acts-for=cy", "--supervisor=staff", "--privileges=readall,Admin", "--home=/b/b"]
    await fsgate("user", "set", "bob", "--partition-quotas", "a=1K", "--disable", *options)
    clearable = "quota", "groups", "acts_for", "supervisor", "privileges", "partition_quotas"
    keys = *clearable, "enabled", "home"
    expected = [10 * 2**20, ["staff"], ["cy"], "staff", ["readall", "admin"], {"A": 1024}]
    assert await show("bob", *keys) == [*expected, False, "/b/b"]
    assert "bob (disabled)" in (await fsgate("user", "list")).stdout
    assert "A=1 KiB" in (await fsgate("user", "show", "bob")).stdout
    nothing = [f"--{key.replace('_', '-')}=none" for key in clearable]
    await fsgate("user", "set", "bob", "--enable", *nothing)
    assert await show("bob", *keys) == [None, [], [], None, [], {}, True, "/b/b"]
    assert "files stay, in /b/b" in (await fsgate("user", "remove", "bob")).stdout
    listed = json.loads((await fsgate("user", "list", "--json")).stdout)
    assert [each["name"] for each in listed] == ["alice", "cy"]


async def test_a_removed_users_files_are_given_away(either_way, fsgate, show, tmp_path):
    (source := tmp_path / "f").write_bytes(b"precious")
    await fsgate("user", "add", "bartholomew", "cy", "empty")
    assert await show("bartholomew", "edinburgh_name") == ["BARTHO"]
    for name in "bartholomew", "cy":
        await fsgate("copy", str(source), f"store:/{name}/f")
    await fsgate("user", "remove", "empty")
    await fsgate("user", "add", "empty")
    await fsgate("user", "remove", "bartholomew", "--files-to", "empty")
    assert await show("empty", "files", "used") == [3, 512]
    (gone,) = await show("cy", "id")
    assert f"'#{gone}' --files-to USER" in (await fsgate("user", "remove", "cy")).stdout
    assert f"removed #{gone}'s files" in (await fsgate("user", "add", "cy", status=1)).stderr
    await fsgate("user", "add", "cy", "--home", "/empty", "--acts-for", "empty")
    await fsgate("user", "remove", f"#{gone}", "--files-to", "cy")
    await fsgate("user", "set", "cy", "--home", "/cy")
    assert await show("cy", "files", "used", "home") == [2, 512, "/cy"]


async def test_groups(either_way, fsgate, show):
    await fsgate("user", "add", "bob")
    await fsgate("user", "group", "add", "staff")
    joined = await fsgate("user", "group", "join", "staff", "alice", "bob")
    assert "Each start sets alice's groups" in joined.stderr and "bob" not in joined.stderr
    await fsgate("user", "group", "leave", "staff", "alice")
    groups = json.loads((await fsgate("user", "group", "list", "--json")).stdout)
    assert groups[-1] == {"name": "staff", "id": -2, "members": ["bob"]}
    await fsgate("user", "group", "remove", "staff")
    assert await show("bob", "groups") == [[]]


async def test_passwords(fsgate, config_file, show):
    kinds = "password", "filestore_password", "directory_password"
    async with Gateway(config_file) as gateway:
        await fsgate("user", "add", "bob", "--password", "-", input="0401\r\n")
        assert await gateway.store.logon("bob", "0401")
        assert await show("bob", *kinds) == ["set", "closed", "closed"]
        await fsgate("user", "passwd", "bob", input="short\n")
        assert await gateway.store.logon("bob", "SHORT", filestore=True)
        await fsgate("user", "passwd", "bob", "--filestore", "--null")
        await fsgate("user", "passwd", "bob", "--directory", "--password", "dir")
        assert "separate" in (await fsgate("user", "passwd", "bob", "--close")).stdout
        assert await show("bob", *kinds) == ["closed", "null", "set"]


async def test_keys(fsgate, show, tmp_path):
    key = asyncssh.generate_private_key("ssh-ed25519")
    key.write_public_key(tmp_path / "key.pub")
    key.write_private_key(tmp_path / "key")
    refused = await fsgate("user", "key", "add", "alice", tmp_path / "key", status=2)
    assert "not a public key" in refused.stderr
    for _ in range(2):
        await fsgate("user", "key", "add", "alice", tmp_path / "key.pub")
    assert await show("alice", "public_keys") == [[key.export_public_key().decode().strip()]]
    await fsgate("user", "key", "remove", "alice", tmp_path / "key.pub")
    await fsgate("user", "key", "remove", "alice", tmp_path / "key.pub", status=1)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("add alice", 1, "already a user"),
        ("add a/b", 1, "cannot be a name"),
        ("add bob --groups staff", 1, "fsgate user group add"),
        ("add bob --quota lots", 2, "not a size"),
        ("add bob --privileges root", 2, "not a privilege"),
        ("add bob --quota 10", 1, "give a unit, as in 10MiB"),
        ("add bob --home /alice", 1, "/alice belongs to alice"),
        ("remove alice --files-to zed", 1, "no user 'zed'"),
        ("set zed --quota 1", 1, "no user 'zed'"),
        ("set alice", 2, "Say what to change"),
        ("set alice --partition z", 1, "no partition 'Z'"),
        ("passwd alice", 2, "no password on standard input"),
        ("passwd alice --null", 2, "Only --filestore"),
        ("passwd alice --filestore --password=", 2, "empty"),
        ("passwd alice --filestore --password toolong", 1, "up to five"),
        ("load", 2, "Give --user-ids"),
    ],
)
async def test_refusals(fsgate, words, status, cause):
    assert cause in (await fsgate("user", *words.split(), status=status)).stderr


async def test_the_last_comment_gives_the_next_id(either_way, fsgate, show, files):
    """Section 5.4: IDs are not reused, and those up to 10009 may have been someone's."""
    users = "! Username ID P S Groups\n! 20000\nAJS 10004 0 0\n! 10010\n\n"
    options = files("utf-8", "\r\n", user_ids=users, group_ids="$Staff -2\n! -9\n")
    await fsgate("user", "load", *options)
    await fsgate("user", "add", "next")
    await fsgate("user", "load", *options)
    await fsgate("user", "add", "later")
    await fsgate("user", "group", "add", "next")
    assert [await show(name, "id") for name in ("next", "later")] == [[10010], [10011]]
    assert '"id": -9' in (await fsgate("user", "group", "list", "--json")).stdout
    too_large = files("utf-8", "\n", user_ids="!\nAJS 10004 0 0\n! 4294967296\n")
    assert ":3: the next ID" in (await fsgate("user", "load", *too_large, status=2)).stderr


async def test_loading_the_papers_files(either_way, fsgate, show, files):
    options = files("utf-16", "\r\n", user_ids=USER_IDS, user_data=USER_DATA, group_ids=GROUP_IDS)
    await fsgate("mkdir", "store:/made")
    for _ in range(2):
        assert (await fsgate("user", "load", *options)).stderr == ""
    keys = "id", "home", "full_name", "supervisor", "groups", "privileges"
    assert [await show(name, *keys) for name in ("ANN", "BEN", "CAT")] == [
        [
            *(10002, "/Staff/ANN", "Ann Exämple", None),
            ["$System", "$Staff", "$Group3"],
            ["readall", "bootarea", "admin"],
        ],
        [10003, "/Staff/BEN", "", "ANN", [], []],
        [10004, "/CAT", "", "$Group3", ["$Group5"], []],
    ]


async def test_ids_that_are_taken_give_no_one_anothers_rights(fsgate, show, files):
    await fsgate("user", "group", "add", "wheel")
    ids = "FIRST 1 0 0\nANN 1000 0 0 -2 -3\nBEN 1001 0 1000\n"
    notes = (await fsgate("user", "load", *files(user_ids=ids))).stderr
    assert "first line is always ignored" in notes and "ID 1002 here, in place of 1000" in notes
    assert await show("ANN", "groups") == [["$Group2", "$Group3"]]
    assert await show("BEN", "id", "supervisor") == [1001, "ANN"]


async def test_every_bad_line_is_named_and_nothing_is_loaded(fsgate, files):
    ids = "!\nOK 5 0 0\nA 6\nB x 0 0\nC 7 16 0\nD 5 0 0\nok 8 0 0\nE 0 0 0\n"
    options = files(user_ids=ids, user_data='OK\nOK a:..:b "x"\n', group_ids="$A 2\n$B -1\n")
    faults = (await fsgate("user", "load", *options, status=2)).stderr.splitlines()
    assert [fault.split(": ")[1].rpartition("/")[2] for fault in faults] == [
        *("group_ids:1", "group_ids:2", "user_data:1", "user_data:2"),
        *(f"user_ids:{line}" for line in range(3, 9)),
    ]
    for text, cause in [("!\nOK 5 0 77\n", "no user has the ID 77"), ("\n", "it is empty")]:
        assert cause in (await fsgate("user", "load", *files(user_ids=text), status=2)).stderr
    await fsgate("user", "show", "OK", status=1)


@given(st.text('AB$!":/ \t\n-0129\0é', max_size=60))
def test_fuzz_the_papers_files_load_or_have_faults(tmp_path, text):
    (tmp_path / "file").write_text(f"!\n{text}", "utf-8")
    for kind in ("user_ids", "group_ids", "user_data"):
        try:
            assert all(p.name for p in UserFiles(**{kind: tmp_path / "file"}).users.values())
        except ConfigError as error:
            assert all(fault.line for fault in error.faults)
