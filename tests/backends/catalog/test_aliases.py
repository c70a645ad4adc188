"""Aliases, in worlds with the papers' limits."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import Attributes, Flag, IfExists, Store
from protocols.aliases import NameRules
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given

DOTS = NameRules("dots", 12, "A-Z0-9.", "A-Z", ".", temporary_length=12)
COLONS = NameRules(
    "colons",
    12,
    "A-Z0-9:",
    "A-Z",
    ":",
    dot=":",
    temporary_length=10,
    temporary_first="A-Z",
    reserved=lambda shown: shown.partition(":")[0] == "DIRECTORY",
)
BLANKS = NameRules("blanks", 36, "A-Z0-9 ", "A-Z0-9 ", " ")
OWNERS = NameRules("owners", 6, "A-Z0-9", "A-Z", "", reserved=lambda shown: shown == "LP")


async def view(session, rules=DOTS):
    found = {await session.shown_name(e, rules): e.name async for e in session.list("/alice")}
    for shown, name in found.items():
        assert await session.real_name("/alice", shown, rules) == name
    return found


async def make(session, *names):
    for name in names:
        await session.write_file(f"/alice/{name}", name.encode())


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("notes.txt", ["NOTES.TXT", "NOTES:TXT", "NOTES TXT"]),
        ("quarterly-report.txt", ["QUARTERL.TXT", "QUARTERL:TXT", "QUARTERLY REPORT TXT"]),
        ("café", ["CAFE", "CAFE", "CAFE"]),
        ("1987", ["X1987", "X1987", "1987"]),
        ("$HOME.txt", ["X.HOME.TXT", "X:HOME:TXT", " HOME TXT"]),
        ("a:b", ["A.B", "A:B", "A B"]),
        ("directory", ["DIRECTORY", "XDIRECTORY", "DIRECTORY"]),
    ],
)
async def test_how_names_are_shown(alice, name, shown):
    await make(alice, name)
    assert [await view(alice, rules) for rules in (DOTS, COLONS, BLANKS)] == [
        {s: name} for s in shown
    ]


@given(
    st.text(min_size=1),
    st.booleans(),
    st.integers(1, 10**6),
    st.sampled_from([DOTS, COLONS, BLANKS]),
)
def test_fuzz_every_alias_is_legal(name, temporary, number, rules):
    shown = rules.alias(name, temporary, number)
    assert rules.spell(rules.unspell(shown), temporary) == shown


async def test_a_real_name_outranks_an_alias_only_when_both_are_first_seen(alice):
    await make(alice, "a-b", "a.b", "c-d")
    assert await view(alice) == {"A.B2": "a-b", "A.B": "a.b", "C.D": "c-d"}
    await make(alice, "c.d")
    assert (await view(alice)).items() >= {"C.D": "c-d", "C2.D": "c.d"}.items()


async def test_an_alias_stays_through_replacement_and_restart_and_goes_with_its_file():
    device, first, second = FaultyDevice.formatted(), "quarterly-1987.txt", "quarterly-1988.txt"
    async with await Store.open(store_options(Given(device))) as store:
        alice = store.session(await store.accounts.add("alice"))
        await make(alice, first, second)
        assert await view(alice) == {"QUARTERL.TXT": first, "QUARTER2.TXT": second}
        survivor = device.after_power_cut()
    async with await Store.open(store_options(Given(survivor))) as store:
        alice = store.session(store.accounts.get("alice"))
        await alice.remove(f"/alice/{first}")
        await make(alice, second)
        assert await view(alice) == {"QUARTER2.TXT": second}
        await alice.rename(f"/alice/{second}", "/alice/annual-1988.txt")
        assert await view(alice) == {"ANNUAL.1.TXT": "annual-1988.txt"}
        assert await alice.real_name("/alice", "QUARTER2.TXT", DOTS) == "QUARTER2.TXT"


async def test_a_temporary_file_never_replaces_a_permanent_one_that_looks_like_it(alice):
    await make(alice, "$HOME")
    name = await alice.real_name("/alice", "$HOME", DOTS)
    await alice.write_file(f"/alice/{name}", b"", attributes=Attributes(flags=Flag.TEMPORARY))
    assert await view(alice) == {"X.HOME": "$HOME", "$HOME": name}
    await alice.drop_temporaries()
    assert await view(alice) == {"X.HOME": "$HOME"}
    assert await alice.read_file("/alice/$HOME") == b"$HOME"


async def test_many_clashes_all_get_names(alice):
    await make(alice, *(f"a long common stem {n}.txt" for n in range(450)))
    assert len(await view(alice)) == 450


async def test_owners_have_aliases_too(store, alice):
    names = ["alexander", "alexandra", "lp", "alice"]
    users = [store.accounts.find(name) or await store.accounts.add(name) for name in names]
    shown = [await alice.shown_owner(user, OWNERS) for user in users]
    assert shown == ["ALEXAN", "ALEXA2", "XLP", "ALICE"]
    assert [await alice.real_owner(name, OWNERS) for name in shown] == users
    assert await alice.real_owner("NOONE", OWNERS) is None


@pytest.mark.parametrize("ask_first", ["shown_name", "real_name"])
@pytest.mark.parametrize(
    ("name", "temporary", "permanent"), [("f", "$F", "F"), ("$F", "$F", "X.F")]
)
async def test_a_name_looks_temporary_only_while_its_newest_version_is(
    alice, name, temporary, permanent, ask_first
):
    await make(alice, name)
    flags = Attributes(flags=Flag.TEMPORARY)
    await alice.write_file(f"/alice/{name}", b"", IfExists.NEW_VERSION, flags)
    assert await view(alice) == {temporary: name}
    await alice.drop_temporaries()
    if ask_first == "real_name":
        assert await alice.real_name("/alice", temporary, DOTS) != name
    assert await view(alice) == {permanent: name}


async def test_a_directory_far_larger_than_the_cache_is_aliased_and_listed_whole():
    async with await Store.open(store_options(Given(FaultyDevice.formatted()), cache=0)) as store:
        alice = store.session(await store.accounts.add("alice"))
        names = [f"{n * 7919 % 1000:03} is a long name.txt" for n in range(1000)]
        await asyncio.gather(*(make(alice, *names[n::200]) for n in range(200)))
        assert list((await view(alice)).values()) == sorted(names)
        assert (await store.check()).problems == []
