"""Listing a whole folder, searching, and reading old text."""

import pytest

from backends import Access, Attributes, IfExists, Removal, Right
from gateway.web.routes.text import decode, guess
from tests.gateway.web.calls import crowd, get, lines, plant


async def entries(http, **parameters):
    *batches, last = await lines(await http.get("/api/entries", params=parameters))
    assert last == {"done": True}
    return [entry for batch in batches for entry in batch["entries"]], batches[-1]["unsearched"]


async def test_a_folder_comes_whole_with_a_row_to_each_name(http, alice):
    await crowd(alice, "/alice", 1100)
    await alice.write_file("/alice/file-7", b"", IfExists.SOFT_DELETE)
    await alice.remove("/alice/file-8", Removal.SOFT)
    await alice.mkdir("/alice/folder")
    rows, _ = await entries(http, path="/ALICE")
    assert sorted(r["name"] for r in rows) == sorted(
        ["folder", *(f"file-{n}" for n in range(1100))]
    )
    hidden = [(r["name"], r["deleted"]) for r in rows if r.get("deleted_versions")]
    assert hidden == [("file-7", False), ("file-8", True)]
    assert [r["name"] for r in (await entries(http, path="/alice", folders="1"))[0]] == ["folder"]
    assert (await http.get("/api/entries?path=/alice/file-1")).status == 409


@pytest.mark.parametrize(
    ("find", "found"),
    [
        ("ÉTÉ", ["/été.lisp"]),
        ("*.LISP", ["deep/er/x.lisp", "/été.lisp"]),
        ("?.lisp", ["deep/er/x.lisp"]),
        ("[1]", ["deep/a[1]\n"]),
        ("er", ["deep/er"]),
        ("*a" * 100 + "b", []),
    ],
)
async def test_a_search_looks_below_and_through_no_link(http, alice, find, found):
    files = ["été.lisp", "deep/er/x.lisp", "deep/a[1]\n", "deep/1", "a" * 255]
    await plant(alice, "/alice", dict.fromkeys(files, b""))
    await alice.symlink("/alice/deep/loop", "/alice")
    rows, _ = await entries(http, path="/alice", find=find)
    assert [f"{row['within']}/{row['name']}" for row in rows] == found


async def test_a_search_finds_only_what_may_be_seen(visit, alice):
    await plant(alice, "/alice", {"x-private": b"", "x-public": b"", "shut/x-inside": b""})
    for path, right in [
        ("x-public", Right.READ),
        ("shut", Right.OBEY),
        ("shut/x-inside", Right.READ),
    ]:
        await alice.set_attributes(f"/alice/{path}", Attributes(access=Access(world=right)))
    rows, unsearched = await entries(await visit("bob", "qwerty"), path="/alice", find="x-")
    assert ([row["name"] for row in rows], unsearched) == (["x-public"], 1)


@pytest.mark.parametrize(
    ("data", "charset", "text"),
    [
        (b"(\x88 (x) (\x1a x))\n", "lispm", "(λ (x) (≠ x))\n"),
        (b"(\x08 (x)\x8d\x89(\x1a x))\x8d", "lispm-raw", "(λ (x)\n\t(≠ x))\n"),
        (b"\xc8\x85\x93\x93\x96\x40\xf1\x15\xc2\xa8\x85", "ebcdic", "Hello 1\nBye"),
        (b"caf\xe9\r\n", "latin-1", "café\n"),
        (b"\xef\xbb\xbf\xce\xbb\r\n", "utf-8", "λ\n"),
        (b"one\rtwo\r\x1a\x1a", "utf-8", "one\ntwo\n\x1a\x1a"),
    ],
)
def test_a_character_set_is_guessed_and_read(data, charset, text):
    assert (guess(data), decode(data, charset)) == (charset, text)


async def test_text_is_cut_at_its_limit_and_never_refused_for_its_bytes(http, alice):
    await alice.write_file("/alice/f", "λ".encode() * 10)
    cut = await get(http, "text", path="/alice/f", limit=5)
    assert (cut["text"], cut["read"], cut["size"]) == ("λλ", 5, 20)
    assert (await get(http, "text", path="/alice/f", charset="lispm"))["text"] == "\ufffd" * 20
    for bad in ("limit=2000000", "charset=rot13"):
        assert (await http.get(f"/api/text?path=/alice/f&{bad}")).status == 400
