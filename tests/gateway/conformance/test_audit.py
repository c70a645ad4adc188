"""What every front end leaves in the audit log."""

import pytest

from backends import Access, Attributes
from gateway import Gateway
from tests.gateway.audit_log import deeds, new_records
from tests.gateway.conformance.front_ends import FRONT_ENDS, REFUSALS
from tests.gateway.running import ON_CHAOSNET, in_memory
from tests.protocols.transports.chaosnet.rig import SECTION

pytestmark = pytest.mark.parametrize("name", FRONT_ENDS)

MKDIR, PERMIT = "mkdir /alice/D", "permit /alice/F 1 access"
FOLLOWS = "filestore_follows"


@pytest.fixture
async def gateway(name, tmp_path):
    listener = FRONT_ENDS[name].listener
    served = {"listeners": [listener]} if listener else {"web": {"tcp": 0}}
    if "chaos" in (listener or ()):
        served["chaosnet"] = SECTION
    async with Gateway(in_memory(audit={"path": tmp_path / "audit"}, **served)) as gateway:
        await new_records(gateway)
        yield gateway


async def pieces():
    yield b"first"
    yield b"second"


async def rename(alice, name):
    if name == "web":
        await alice.client.post("/api/rename", json={"path": "/alice/F", "to": "/alice/G"})
    elif name in ("nfile", "nfile+chaos", "qfile", "sftp"):
        await getattr(alice, "sftp", alice.client).rename("/alice/F", "/alice/G")
    else:
        await alice.client.rename("F", "G")


async def delete(alice, name, file):
    if name == "web":
        await alice.client.post("/api/remove", json={"path": f"/alice/{file}"})
    elif name in ("nfile", "nfile+chaos", "qfile"):
        await alice.client.delete(f"/alice/{file}")
    else:
        await alice.delete(file)


async def logged(gateway, name, user="alice"):
    records = await new_records(gateway)
    client = records[0]["client"] if records else "127.0.0.1"
    assert not records or client.startswith("chaos:3" if name in ON_CHAOSNET else "127.0.0.1")
    return deeds(records, user, name.removesuffix("+chaos"), client)


async def test_a_file_is_written_replaced_renamed_and_removed(gateway, name):
    again, rename_all, remove = "write /alice/F 1 replaced", "rename /alice/F 1 /alice/G", 1
    if name in ("filestore-1988", "web"):  # These make a second version.
        again, rename_all, remove = "write /alice/F 2", "rename /alice/F /alice/G", 2
    async with FRONT_ENDS[name].enter(gateway) as alice:
        if name == "smfs":
            await alice.client.allocate("F", 88)
        else:
            assert await logged(gateway, name) == ["logon"]
            await alice.replace("F", pieces(), 11)
        assert await logged(gateway, name) == ["write /alice/F 1"]
        await alice.replace("F", pieces(), 11)
        assert await alice.sees("F")
        assert await logged(gateway, name) == [again]
        await rename(alice, name)
        await delete(alice, name, "G")
        assert await logged(gateway, name) == [rename_all, f"remove /alice/G {remove}"]


async def test_the_other_changes_that_it_can_make(gateway, name):
    await gateway.store.session(gateway.store.accounts.get("alice")).write_file("/alice/F", b"")
    async with FRONT_ENDS[name].enter(gateway) as alice:
        await new_records(gateway)
        client, expected = alice.client, []
        if name == "web":
            await client.post("/api/mkdir", json={"path": "/alice/D"})
            rights = {"owner": ["read"], "password": [], "world": ["read"]}
            await client.post("/api/permit", json={"path": "/alice/F", **rights})
            expected = [MKDIR, PERMIT]
        elif name == "sftp":
            await alice.sftp.mkdir("/alice/D")
            await alice.sftp.symlink("F", "/alice/L")
            await alice.sftp.utime("/alice/F", (1, 1))
            await alice.sftp.chmod("/alice/F", 0o644)
            expected = [MKDIR, "link /alice/L F", "set /alice/F 1 accessed modified", PERMIT]
        elif name == "filestore-1977":
            await client.permit("F", "FRR")
            await client.set_passwords("SECRET")
            expected = [PERMIT, "account alice filestore_password directory_password " + FOLLOWS]
        elif name.startswith("filestore"):
            old = ["SHRDLU"] if name == "filestore-1988" else []
            await client.permit("F", "FR")
            await client.set_password("SECRET", *old)
            expected = [
                PERMIT,
                *["logon"] * len(old),
                "account alice filestore_password " + FOLLOWS,
            ]
        elif name != "smfs":
            await client.create_directory("/alice/D/")
            await client.create_link("/alice/L", "/alice/F")
            await client.change_properties("/alice/F", {"AUTHOR": "Homer"})
            expected = [MKDIR, "link /alice/L /alice/F", "set /alice/F 1 author"]
        assert await logged(gateway, name) == expected


async def test_what_is_refused_leaves_no_record(gateway, name):
    admin = gateway.store.administrator()
    await admin.write_file("/alice/F", b"old")
    async with FRONT_ENDS[name].enter(gateway) as alice:
        for path in "/alice/F", "/alice":
            await admin.set_attributes(path, Attributes(owner=-1, creator=-1, access=Access()))
        await new_records(gateway)
        for refused in (
            alice.replace("F", pieces(), 11),
            rename(alice, name),
            delete(alice, name, "F"),
        ):
            with pytest.raises(REFUSALS):
                await refused
    assert await new_records(gateway) == []


async def test_a_refused_logon_names_only_an_account(gateway, name):
    if name == "smfs":
        pytest.skip("SMFS has no logon")
    accounts = gateway.store.accounts
    for user in "alice", None:
        await (accounts.set_password(user, "other") if user else accounts.remove("alice"))
        await new_records(gateway)
        with pytest.raises(REFUSALS):
            async with FRONT_ENDS[name].enter(gateway):
                pass
        assert await logged(gateway, name, user) == ["logon-refused"]
