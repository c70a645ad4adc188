"""`plan` and the naming of a directory, against a model: a dictionary of version chains."""

import random
from dataclasses import replace
from unittest.mock import AsyncMock

import pytest

from backends import IfExists
from backends.names import fold
from gateway.locations import features
from gateway.locations.base import Place
from gateway.locations.host import Host
from gateway.locations.model import Item, Metadata
from gateway.operations.naming import assign
from gateway.operations.plan import (
    Keep,
    Refuse,
    SetAside,
    SetMetadata,
    Skip,
    Version,
    Write,
    plan,
    to_compare,
)
from gateway.operations.policy import Clash, Policy
from gateway.operations.remove import remove_versions

TWINS = ["Makefile", "makefile", "MAKEFILE", "makefile~2", "caf\xe9", "cafe\u0301", "other"]


def file(name, number, data, **more):
    """A version whose content is kept in `target`, where the model can see it."""
    return Item((name,), metadata=Metadata(modified=ord(data)), version=number, target=data, **more)


def chain(rng, name, numbered):
    numbers = sorted(rng.sample(range(1, 7), rng.randint(1, 4)))
    versions = [file(name, number, rng.choice("abcd"), numbered=numbered) for number in numbers]
    if numbered and len(versions) > 1 and rng.random() < 0.3:  # `a`, beside `a.1`.
        versions[-1] = file(name, numbers[-2] + 1, versions[-1].target)
    return versions


def planned(ours, theirs, policy):
    """Plan as a transfer does, with no content but what `to_compare` asks for."""
    source, target = [Version(item) for item in ours], [Version(item) for item in theirs]
    if compared := to_compare(source, target, policy, features.STORE):
        for each in (*source, *compared):
            each.content = each.item.target
    actions = plan(source, target, policy, features.STORE)
    assert [each.source for each in actions if not isinstance(each, SetAside)] == source
    return actions


def carry_out(actions, theirs, name=None, former_name=None):
    """Return a name's versions afterwards, as the store would have them, and any set aside."""
    held, aside = {item.version: item for item in theirs}, []
    for action in actions:
        if isinstance(action, SetAside):
            held, aside = {}, list(held.values())
        elif isinstance(action, Write):
            live = [number for number in held if not held[number].deleted]
            number = action.number or max(held, default=0) + 1
            if action.if_exists is IfExists.SUPERSEDE:
                number = action.number or max(live)
                assert held[number] is action.replaces
            else:
                assert number not in held and not (live and action.if_exists is IfExists.ERROR)
            item = action.source.item
            held[number] = replace(item, version=number, former_name=former_name)
            held[number].path = (name or item.name,)
    return [held[number] for number in sorted(held)], aside


def brief(versions):
    return [f"{'-' * v.deleted}{v.version}{'#' * v.numbered}{v.target}" for v in versions]


def contents(versions):
    return [item.target for item in versions if item.live]


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("clash", Clash)
def test_a_name(clash, numbered):
    rng, seen = random.Random(f"{clash}{numbered}"), set()
    policy = Policy(clash, from_versions=("dot",) if numbered else ())
    for _ in range(600):
        ours, theirs = chain(rng, "a", numbered), chain(rng, "a", numbered)
        theirs = rng.choice([theirs, theirs, [], ours[: rng.randint(1, 4)], ours[1:]])
        theirs = [replace(item, deleted=rng.random() < 0.1) for item in theirs]
        actions = planned(ours, theirs, policy)
        after, aside = carry_out(actions, theirs)
        kinds, case = {type(each) for each in actions}, list(map(brief, (ours, theirs, after)))
        seen |= kinds

        # Nothing is destroyed but by OVERWRITE, and that replaces only what differs.
        gone = [item for item in theirs if not any(item is each for each in after + aside)]
        assert gone == [a.replaces for a in actions if isinstance(a, Write) and a.replaces], case
        assert not gone or clash is Clash.OVERWRITE, case
        for action in actions:
            if isinstance(action, Write) and action.replaces:
                assert action.replaces.target != action.source.item.target, case
            if isinstance(action, Keep | SetMetadata):
                assert action.target.target == action.source.item.target, case
                assert any(action.target is each for each in after) and action.target.live, case
        if clash is Clash.SKIP and contents(theirs):
            assert kinds == {Skip}, case
            continue

        by_number = numbered and clash is not Clash.SET_ASIDE and contents(theirs)
        if by_number:  # Each number means one thing, and an older one never becomes the newest.
            newest = max(item.version for item in theirs if item.live)
            for write in (each for each in actions if isinstance(each, Write)):
                item = write.source.item
                if item.numbered and write.number != item.version:
                    assert (clash, item.version) == (Clash.NEW_VERSION, newest), case
            assert Skip not in kinds, case
        if Refuse in kinds:
            continue

        # With no failure, all that was asked for is there, or is reported as left out.
        wanted = [a.source.item.target for a in actions if not isinstance(a, Skip | SetAside)]
        remaining = iter(contents(after))
        if by_number:
            assert set(wanted) <= set(remaining), case
        else:
            assert all(data in remaining for data in wanted), case
            assert contents(after)[-1] == ours[-1].target, case
        if Skip not in kinds and clash is not Clash.SKIP:  # Running it again changes nothing.
            assert {type(each) for each in planned(ours, after, policy)} == {Keep}, case
    assert Write in seen and (Keep in seen or clash is Clash.SKIP)


@pytest.mark.parametrize("clash", Clash)
def test_twins_in_any_order_each_keep_to_their_own_file(clash):
    rng, destination = random.Random(clash.name), Host()
    destination.features = features.STORE
    for _ in range(60):
        directory, given, policy = {}, {}, Policy(clash)
        for data in "abcd":
            names = [[file(name, 0, data)] for name in rng.sample(TWINS, rng.randint(1, 5))]
            there = [item for versions in directory.values() for item in versions]
            for job in assign(Host(), names, Place(destination, ()), there, policy):
                name, key = job.versions[0].name, fold(job.path[-1])
                assert job.there == directory.get(key, [])
                if clash is Clash.KEEP_BOTH:
                    assert not job.there
                else:
                    assert given.setdefault(name, key) == key
                    assert list(given.values()).count(key) == 1
                actions = planned(job.versions, job.there, policy)
                directory[key], _ = carry_out(actions, job.there, job.path[-1], job.former_name)


async def test_a_transient_is_removed_first_and_the_newest_last():
    old, new, transient = file("a", -1, "a"), file("a", 0, "b"), file("a", 0, "c", transient=True)
    remove = AsyncMock(return_value=[None])
    await remove_versions(AsyncMock(remove_each=remove), [old, new, transient])
    assert [call.args[0] for call in remove.await_args_list] == [[transient], [old], [new]]
