"""How `users:` and the store's accounts are kept in step."""

import asyncssh
import pytest

from backends import Privilege
from backends.errors import AccessDenied, BadPassword
from gateway import ConfigError, Gateway
from gateway.administer import administer
from gateway.config import load
from tests.gateway.running import in_memory


@pytest.fixture
def having(tmp_path):
    """`having(name=entry)` is a configuration of one store that outlives each gateway."""

    def having(**users):
        config = in_memory(users=users)
        config["store"]["backend"] = {"type": "image", "path": tmp_path / "store.img"}
        config["store"]["partitions"] = {"A": 50, "B": 50}
        return config

    return having


async def opens(gateway, name, password, **how):
    try:
        return bool(await gateway.store.logon(name, password, **how))
    except BadPassword:
        return False


async def test_every_key(having):
    key = asyncssh.generate_private_key("ssh-ed25519").export_public_key().decode().strip()
    entry = {
        "home": "/staff/al",
        "full_name": "Al",
        "quota": "1MiB",
        "partition": "b",
        "partition_quotas": {"a": "1KiB"},
        "groups": ["staff"],
        "acts_for": ["bo"],
        "supervisor": "staff",
        "privileges": ["readall", "admin"],
        "public_keys": [key],
    }
    async with Gateway(having(al=entry, bo=None)) as gateway:
        accounts = gateway.store.accounts
        al, staff = accounts.get("al"), accounts.token_of("staff")
        assert (al.home, al.full_name, al.public_keys) == ("/staff/al", "Al", (key,))
        assert (al.quota, al.partition, al.partition_quotas) == (2**20, "B", {"A": 1024})
        assert (al.groups, al.supervisor) == ((staff, accounts.token_of("bo")), staff)
        assert al.privileges == Privilege.READALL | Privilege.ADMIN
    async with Gateway(having(al=None, bo=None)) as gateway:
        al = gateway.store.accounts.get("al")
        assert (al.home, al.quota, al.groups, al.public_keys) == ("/al", None, (), ())
        assert not al.privileges and not al.supervisor and not al.partition_quotas


async def test_a_password_is_only_the_first(having):
    config = having(al={"password": "first"}, bo={"password": "first"})
    async with Gateway(config) as gateway:
        await gateway.store.accounts.set_password("al", "second")
        await gateway.store.accounts.set_password("bo", None)
    async with Gateway(config) as gateway:
        assert await opens(gateway, "al", "second") and not await opens(gateway, "al", "first")
        assert await opens(gateway, "al", "SECOND", filestore=True)
        assert not await opens(gateway, "bo", "first")


async def test_a_user_who_had_no_password_can_be_given_one(having):
    async with Gateway(having(al=None)) as gateway:
        assert not await opens(gateway, "al", "") and not await opens(
            gateway, "al", "", filestore=True
        )
        await gateway.reload(having(al={"password": "at last"}))
        assert await opens(gateway, "al", "at last")


async def test_edinburgh_passwords(having):
    users = {
        "long": {"password": "far too long"},
        "own": {"password": "main", "filestore_password": "own", "directory_password": "dir"},
        "open": {"filestore_password": ""},
    }
    async with Gateway(having(**users)) as gateway:
        tries = [
            ("long", "far too long"),
            ("long", ""),
            ("own", "main"),
            ("own", "OWN"),
            ("open", "X"),
        ]
        outcomes = [await opens(gateway, *each, filestore=True) for each in tries]
        assert outcomes == [False, False, False, True, True]
        assert not await opens(gateway, "open", "X")
        assert gateway.store.accounts.get("own").directory_password.startswith("scrypt")


async def test_a_password_from_the_environment_is_needed_once(having, monkeypatch):
    config = having(al={"password_env": "AL_PASSWORD"})
    monkeypatch.delenv("AL_PASSWORD", raising=False)
    async with administer(load(config)) as admin:
        assert admin.accounts.get("al").password == ""
    with pytest.raises(ConfigError, match=r"users.al.password_env: \$AL_PASSWORD is not set"):
        await Gateway(config).start()
    monkeypatch.setenv("AL_PASSWORD", "0401")
    async with Gateway(config) as gateway:
        monkeypatch.delenv("AL_PASSWORD")
        await gateway.reload(config)
        assert await opens(gateway, "al", "0401")


async def test_leaving_the_file_disables_a_user_and_keeps_its_files(having):
    both = having(al={"password": "x"}, bo={"password": "x"})
    async with Gateway(both) as gateway:
        await gateway.store.accounts.add("other", password="x")
        await gateway.store.accounts.update("bo", enabled=False)
        await gateway.store.administrator().write_file("/al/kept", b"kept")
        await gateway.reload(having())
        assert not await opens(gateway, "al", "x") and await opens(gateway, "other", "x")
        await gateway.reload(both)
        assert await (await gateway.store.logon("al", "x")).read_file("/al/kept") == b"kept"
        assert not await opens(gateway, "bo", "x")


async def test_a_change_by_command_lasts_until_the_next_start(having):
    config = having(al={"quota": 512})
    async with administer(load(config)) as admin:
        await admin.accounts.update("al", quota=1024, full_name="Al")
    async with administer(load(config)) as admin:
        assert admin.accounts.get("al").quota == 1024
    async with Gateway(config) as gateway:
        al = gateway.store.accounts.get("al")
        assert (al.quota, al.full_name) == (512, "Al")
    async with Gateway(config) as gateway:
        assert gateway.store.commits <= 1


async def test_acting_for_another_lets_a_user_write_that_home(having):
    async with Gateway(having(al={"acts_for": "ucsb"}, ucsb=None)) as gateway:
        al = gateway.store.session(gateway.store.accounts.get("al"))
        entry = await al.write_file("/ucsb/a", b"")
        assert entry.header.owner == gateway.store.accounts.token_of("ucsb")
        await gateway.reload(having(al=None, ucsb=None))
        with pytest.raises(AccessDenied):
            await al.write_file("/ucsb/b", b"")


async def test_unknown_names_are_faults_and_change_nothing(having):
    async with Gateway(having(ucsb=None)) as gateway:
        with pytest.raises(ConfigError) as caught:
            await gateway.reload(having(al={"acts_for": "ucbs", "supervisor": "zed"}))
        acts_for, supervisor = (fault.text for fault in caught.value.faults)
        assert acts_for == "users.al.acts_for: there is no user 'ucbs'; did you mean `ucsb`?"
        assert supervisor.startswith("users.al.supervisor: there is no user or group 'zed'")
        assert [(each.name, each.enabled) for each in gateway.store.accounts] == [("ucsb", True)]


async def test_a_home_that_is_a_file_is_a_fault(having):
    async with Gateway(having()) as gateway:
        await gateway.store.administrator().write_file("/al", b"")
        with pytest.raises(ConfigError, match=r"users.al: /al cannot be a home"):
            await gateway.reload(having(al=None))
