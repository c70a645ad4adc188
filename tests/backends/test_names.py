"""Which stored name a wanted name means, where names differ only by case or Unicode form."""

import random

import pytest

from backends import Access, Attributes, Removal, Right, errors
from backends.catalog.catalog import Catalog
from backends.names import FORMER_NAME, DirectoryNames, HeldName, former_name_record
from backends.namespace.listing import held_name

TWINS = [HeldName("Makefile"), HeldName("makefile~2", "makefile")]
GONE = HeldName("makefile", live=False)


@pytest.mark.parametrize(
    ("held", "wanted", "found", "claimed"),
    [
        (TWINS, "Makefile", "Makefile", "Makefile"),
        (TWINS, "makefile", "makefile~2", "makefile~2"),
        (TWINS, "MAKEFILE", None, "MAKEFILE~3"),
        (TWINS, "makefile~2", None, "makefile~2~2"),
        (TWINS[1:], "makefile", "makefile~2", "makefile~2"),
        ([TWINS[1], GONE], "makefile", "makefile~2", "makefile~2"),
        ([TWINS[1], HeldName("makefile")], "makefile", "makefile", "makefile"),
        ([TWINS[1], HeldName("makefile")], "makefile~2", "makefile~2", "makefile~2"),
        ([GONE], "Makefile", None, "Makefile~2"),
        ([GONE, TWINS[0]], "makefile", None, "makefile~2"),
        ([HeldName("caf\u00e9.c")], "cafe\u0301.c", None, "cafe\u0301~2.c"),
        ([HeldName("other", "makefile")], "makefile", None, "makefile"),
        ([HeldName("a_b", "a\udcffb")], "a\udcffb", "a_b", "a_b"),
    ],
)
def test_a_name_means_itself_or_its_stand_in(held, wanted, found, claimed):
    for order in held, held[::-1]:
        names = DirectoryNames(order)
        assert names.find(wanted) == found
        assert names.claim(wanted) == claimed == names.find(wanted)


def test_any_case_is_only_a_last_resort():
    names = DirectoryNames(TWINS)
    found = [
        names.find(name, any_case=True) for name in ("makefile", "MAKEFILE", "MAKEFILE~2", "x")
    ]
    assert found == ["makefile~2", "Makefile", "makefile~2", None]


@pytest.mark.parametrize("seed", range(4))
async def test_the_similar_names_decide_as_the_whole_listing_does(admin, seed):
    rng, long = random.Random(seed), "x" * 250
    pool = ["a.c", "A.c", "A.C", "a~2.c", "A~2.c", "\u00e9", "e\u0301", long + "b.c", long + "B.c"]
    for _ in range(60):
        listing = [held_name(e) async for e in admin.list("/alice", versions=True, deleted=True)]
        wanted = rng.choice(pool)
        name = DirectoryNames(await admin.similar_names("/alice", wanted)).claim(wanted)
        assert name == DirectoryNames(listing).claim(wanted)
        record = Attributes(properties={FORMER_NAME: former_name_record(name, wanted)})
        if rng.random() < 0.2:  # As a protocol that ignores case would write it.
            name, record = wanted, None
        await admin.write_file(f"/alice/{name}", b"", attributes=record)
        if rng.random() < 0.4:
            await admin.remove(f"/alice/{name}", rng.choice([Removal.SOFT, Removal.NAME]))


async def test_one_name_is_resolved_without_listing(admin, bob, monkeypatch):
    await admin.mkdir("/box", Attributes(access=Access(world=Right.OBEY, local=Right.OBEY)))
    await admin.write_files([(f"/box/Makefile{n or ''}", b"", None) for n in range(64)])
    with pytest.raises(errors.AccessDenied):
        await anext(bob.list("/box"))
    read, header = [], Catalog.header
    monkeypatch.setattr(Catalog, "header", lambda *call: read.append(call) or header(*call))
    assert await bob.similar_names("/box", "makefile") == [HeldName("Makefile")]
    assert len(read) < 8
