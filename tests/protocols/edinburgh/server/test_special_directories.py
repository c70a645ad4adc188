"""The directories `LP`, `$` and `$BootArea`."""

import re
import time

import pytest

from backends import Access, Attributes, Flag, Privilege, Right, Store
from backends.errors import AccessDenied
from gateway.accounts.from_filestore import UserFiles
from tests.conftest import store_options
from tests.protocols.edinburgh.conftest import nanoseconds

PUBLIC = Attributes(access=Access(world=Right.READ))


@pytest.fixture
async def carol(store, logon):
    """`await carol(privileges)` logs her on in 1988."""

    async def carol(privileges):
        await store.accounts.add("carol", password="lewis", privileges=privileges)
        return await logon(1988, b"carol,lewis")

    return carol


def rows(text):
    return [line.split() for line in text.splitlines() if not line.startswith("!")]


@pytest.mark.parametrize("year", [1983, 1988])
async def test_lp_is_a_directory(logon, admin, clock, year):
    clock(1983, 8, 1, 9, 45)
    alice, bob = await logon(year), await logon(year, b"BOB,QWERTY")
    summary = "LP (0.0) at 09.45 on 01/08/83  Files: {0}  Extents: {0}  Blocks: {0}/131072"
    assert await alice.text(b"F1LP,0\n") == summary.format(0)
    await alice.say(b"J1LP\nT1\nY12\nhiK1\nT1ANY\nY12\nhoK1\n", b"\n1\n\n\n1\n\n\n")
    assert [await admin.read_file(e.ref) async for e in admin.list("/$Spool")] == [b"hi", b"ho"]
    assert await alice.text(b"F1lp,0\n") == summary.format(2)
    line = await alice.text(b"F1LP,2\n")
    assert re.fullmatch(r"P\d{11}  NN   01/08/83  09.45  1\(1\)", line)
    await alice.script(f"F1LP,3\nS1{line[:12]} => -= No authority\nD1LP:X => -= No authority")
    await alice.script("E1,FF => -= No authority\nT1ALICE:F => 1\nK1\nJ1\nS1F => 1,0,0")
    assert await bob.text(b"F1LP,0\n") == summary.format(0)
    await bob.script("F1LP,1\nL0LP => -< Owner LP not found")


async def test_in_1977_lp_is_no_owner(logon):
    await (await logon(1977)).script("J,1,LP => -0C:UNKNOWN OWNER\nT,1,LP.F => -0C:UNKNOWN OWNER")


async def test_the_statistics_directory_is_listed_and_cannot_be_changed(logon, admin, clock):
    clock(1988, 8, 26, 10, 0)
    wire = await logon(1988)
    names = ["users", "clients", "files", "space", "$UserData", "UNOS", "PORTS"]
    assert await wire.names(b"F1$,") == await wire.names(b"F1$:,") == names
    assert await wire.text(b"F1$,0\n") == (
        "$ (0.0) at 10.00 on 26/08/88  Files: 7  Extents: 7  Blocks: 7/0"
    )
    await wire.say(b"N1$:USERS\n", b"28\nusers         RR   26/08/88  10.00  1(1)")
    await wire.say(b"N1$:\n", b"28\n$:            RR   26/08/88  10.00  0(0)")
    await wire.script("""
        O1$:users,copy
        T1$:users => -= No authority
        T1$:new => -= No authority
        T1$: => -= No authority
        A1$:users => -= No authority
        D1$:users => -= No authority
        E1$:,FF => -= No authority
        V1$:sub => -= No authority
        B1copy,$:copy => -= No authority
        O1copy,$:users => -= No authority
        S1$:none => -; File $:none not found
        S1$:users;-1 => -; File $:users;-1 not found
        S1$:users:x => -; File $:users:x not found
        S1$:$UserIDs => -= No authority
        S1$:$GroupIDs => -= No authority
        J1$
    """)
    assert await wire.names() == names
    assert await wire.file(b"users") == (await admin.read_file("/alice/copy")).decode()
    await wire.script("J1..")
    assert await wire.names() == ["bob:", "alice:"]
    await (await logon(1983)).script("S1$:USERS => -4 Invalid parameter $:USERS")


@pytest.mark.parametrize("year", [1983, 1988])
async def test_unos_and_ports_are_laid_out_as_in_1984(site, store, admin, logon, monkeypatch, year):
    def at(minute):
        monkeypatch.setattr(time, "time", lambda: nanoseconds(1984, 10, 5, 9, minute) / 10**9)

    await store.accounts.update("alice", privileges=Privilege.ADMIN)
    await admin.write_file("/bob/F", bytes(2048))
    at(1)
    alice, bob = await logon(year), await logon(1983, b"BOB,QWERTY")
    for client, port in zip(site.clients.values(), (40012, 40345), strict=True):
        client.source, client.peer, client.since = "192.0.2.171", f"192.0.2.171:{port}", time.time()
    at(2)
    await bob.script("L0BOB,QWERTY => 2\nS1F => 1,4,0")
    await bob.say(b"X1\n", b"P0\n" + bytes(512))
    at(3)
    await bob.script("J2ALICE")
    at(4)
    await bob.say(b"X1\n", b"P0\n" + bytes(512))
    at(5)
    assert await alice.file(b"$:UNOS") == (
        "  1   1  AB 12  ALICE!  ALICE  05/10/84 09:01  05/10/84 09:05                \n"
        "  1   2  AB345    BOB     BOB  05/10/84 09:01  05/10/84 09:02  05/10/84 09:04\n"
        "  2   2  AB345    BOB   ALICE  05/10/84 09:02  05/10/84 09:03                \n"
    )
    assert await alice.file(b"$:ports") == (
        "  1  AB 12  05/10/84 09:01  05/10/84 09:05\n"  #
        "  2  AB345  05/10/84 09:01  05/10/84 09:04\n"
    )
    unos, ports = await bob.file(b"$:UNOS", 2), await bob.file(b"$:PORTS")
    assert (unos[:7], len(unos), ports[:3], len(ports)) == ("  2   2", 78, "  2", 43)


async def test_each_caller_sees_its_own_and_an_administrator_all(store, admin, logon, dial, carol):
    await store.accounts.update("bob", quota=10 * 512)
    await admin.write_file("/bob/f", b"hi", attributes=PUBLIC)
    bob, zero = await logon(1988, b"bob,qwerty", client="APM1"), await dial(1988)
    alice, root = await logon(1977), await carol(Privilege.ADMIN)
    await bob.script("S1f => 1,1,O>")
    await zero.script("S0bob:f => 1,1,O>")
    await alice.script("T,1,NEW => 1")
    assert await bob.file(b"$:users") == (
        "! User          Client  Protocol        Open files\n"
        "bob             APM1    filestore-1988  1\n"
    )
    assert rows(await bob.file(b"$:files")) == [["bob", "APM1", "read", "/bob/f"]]
    assert [row[:2] for row in rows(await bob.file(b"$:clients"))] == [["APM1", "filestore-1988"]]
    assert rows(await bob.file(b"$:space"))[1:] == [["bob", "1", "10", "0", "2"]]
    assert rows(await zero.file(b"$:users", 0)) == rows(await zero.file(b"$:space", 0))[1:] == []
    assert [row[:3] for row in rows(await root.file(b"$:users"))] == [
        ["bob", "APM1", "filestore-1988"],
        ["alice", "#3", "filestore-1977"],
        ["carol", "#4", "filestore-1988"],
    ]
    assert rows(await root.file(b"$:files")) == [
        ["bob", "APM1", "read", "/bob/f"],
        ["-", "#2", "read", "/bob/f"],
        ["alice", "#3", "write", "/alice/NEW"],
    ]
    assert [row[0] for row in rows(await root.file(b"$:clients"))] == ["APM1", "#2", "#3", "#4"]
    assert [row[0] for row in rows(await root.file(b"$:space"))] == ["A", "alice", "bob", "carol"]


@pytest.fixture
async def staff(store, dial):
    """The users of figures 5.1 and 5.2 take the place of the others, and GDMR is logged on."""
    accounts = store.accounts
    for name in ("alice", "bob"):
        await accounts.remove(name)
    for name, token in [("$Staff", -2), ("$Tutors", -3), ("$CS4", -5)]:
        await accounts.add_group(name, id=token)
    for name, token, mask, groups, full_name in [
        ("GDMR", 10002, 13, (-1, -2, -3), "George Ross"),
        ("RWT", 10003, 0, (), "Rainer Thonnes"),
        ("AJS", 10004, 0, (-5,), "Alastair Scobie"),
        ("GONE", 10009, 0, (), ""),
    ]:
        given = {"privileges": Privilege(mask), "groups": groups, "full_name": full_name}
        await accounts.add(name, password="pw", id=token, home=f"/Staff/{name}", **given)
    await accounts.remove("GONE")
    wire = await dial(1988)
    await wire.script("L0GDMR,pw => 1")
    return wire


async def test_the_files_of_users_are_the_papers_figures(staff):
    assert await staff.file(b"$:$UserIDs") == (
        "! Username      ID      P   S   Groups\n"
        "AJS             10004  0   0   -5\n"
        "GDMR            10002 13   0   -1 -2 -3\n"
        "RWT             10003  0   0\n"
        "! 10010\n"
    )
    assert await staff.file(b"$:$UserData") == (
        "! Note that this file must be sorted by Username\n"
        '! Username Home directory      User\'s "real" name\n'
        'AJS         Staff:AJS          "Alastair Scobie"\n'
        'GDMR        Staff:GDMR         "George Ross"\n'
        'RWT         Staff:RWT          "Rainer Thonnes"\n'
    )
    assert (await staff.file(b"$:$GroupIDs")).splitlines()[1:] == [
        "$System         -1",
        "$Staff          -2",
        "$Tutors         -3",
        "$CS4            -5",
        "! -6",
    ]


async def test_user_data_tells_only_what_could_be_learnt_elsewhere(store, staff, dial):
    await store.administrator().set_attributes("/Staff/RWT", Attributes(access=Access()))
    assert (await staff.file(b"$:$UserData", 0)).splitlines()[2:] == [
        'AJS         Staff:AJS          ""',
        'GDMR        Staff:GDMR         ""',
    ]
    await (wire := await dial(1988)).script("L0RWT,pw => 1")
    assert (await wire.file(b"$:$UserData")).splitlines()[3:] == [
        'GDMR        Staff:GDMR         ""',
        'RWT         Staff:RWT          "Rainer Thonnes"',
    ]


async def test_the_files_of_users_load_into_another_store(store, staff, tmp_path):
    await store.accounts.add("Zoë", home="/", full_name='Zoë "Z" !', supervisor=-3, groups=(10003,))
    await store.accounts.add("two words", full_name="x\nEVIL 1 15 0")
    await store.accounts.update("RWT", groups=(10009,))
    paths = [tmp_path / name for name in ("$UserIDs", "$GroupIDs", "$UserData")]
    for path in paths:
        path.write_text(await staff.file(b"$:" + path.name.encode()), "utf-8")
    assert "\n! Left out: two words " in paths[0].read_text("utf-8")
    await store.accounts.remove("two words")
    await store.accounts.update("RWT", groups=())

    def described(accounts):
        fields = "id name home full_name privileges supervisor groups"
        return [[getattr(user, field) for field in fields.split()] for user in accounts]

    async with await Store.open(store_options()) as other:
        await UserFiles(*paths).load(other.accounts)
        assert described(other.accounts) == described(store.accounts)
        assert other.accounts.groups() == store.accounts.groups()


async def test_the_privilege_guards_the_boot_area_and_boot_serves_from_it(
    store, logon, dial, carol
):
    keeper, bob = await carol(Privilege.BOOTAREA), await logon(1988, b"bob,qwerty")
    await keeper.script("J1$BootArea\nF1,1\nJ1")
    await keeper.say(b"T1$BootArea:new\nY14\nbootK1\nB1$bootarea:new,apm1\n", b"1\n\n\n\n")
    assert await keeper.names(b"F1$BootArea:,") == ["apm1"]
    assert "$BootArea:" in await keeper.names(b"F1..,")
    for request in ("S1$BootArea:apm1", "T1$BootArea:x", "D1$BootArea:apm1", "F1$BootArea:,1"):
        await bob.script(f"{request} => -= No authority")
    await (await dial(1983, client="APM1")).say(b"\f", b"boot")
    await (await dial(1983, client="APM2")).say(b"\f", b"-; File (boot) not found\n")

    await store.accounts.update("bob", privileges=Privilege.BOOTAREA)
    await store.accounts.update("carol", privileges=Privilege.NONE)
    await keeper.script("S1$BootArea:apm1 => -= No authority")
    assert await bob.file(b"$BootArea:apm1") == "boot"
    elsewhere = store.session(store.accounts.get("bob"))
    assert await elsewhere.read_file("/$BootArea/apm1") == b"boot"
    elsewhere.privileges = Privilege.NONE
    with pytest.raises(AccessDenied):
        await elsewhere.read_file("/$BootArea/apm1")
    await bob.script("D1$BootArea:apm1")


async def test_a_boot_area_that_the_operator_made_is_adopted(admin, carol):
    await admin.mkdir("/$BootArea")
    await admin.write_file("/$BootArea/f", b"hi")
    assert await (await carol(Privilege.BOOTAREA)).file(b"$BootArea:f") == "hi"


async def test_stored_files_with_these_names_stay_within_reach(store, admin, logon, dial, carol):
    owned = Attributes(owner=store.accounts.get("alice").id)
    for directory in ("/$", "/$BootArea", "/LP"):
        await admin.mkdir(directory, owned)
        await admin.write_file(f"{directory}/p15", directory.encode())
    await admin.write_file("/alice/$UserIDs", b"mine")
    alice, keeper = await logon(1988), await carol(Privilege.BOOTAREA)
    for name, text in [
        (b"X$:p15", "/$"),
        (b"X$BootArea:p15", "/$BootArea"),
        (b"XLP:p15", "/LP"),
        (b"X$UserIDs", "mine"),
    ]:
        assert await alice.file(name) == text
    await alice.say(b"T1$\nY12\nhiK1\nZ1$\nZ1:$\n", b"1\n\n\n" + b"1,O>\nhi" * 2)
    await keeper.script("S1$BootArea:p15 => -= No authority")
    await (await dial(1983, client="P15")).say(b"\f", b"-; File (boot) not found\n")


@pytest.mark.parametrize("name", ["$", "$BootArea"])
async def test_so_does_a_temporary_file_in_the_root(admin, carol, name):
    attributes = Attributes(access=PUBLIC.access, flags=Flag.TEMPORARY)
    await admin.write_file(f"/{name}", b"hi", attributes=attributes)
    assert await (await carol(Privilege.BOOTAREA)).file(f"{name}:".encode()) == "hi"
