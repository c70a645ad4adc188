"""Searching, sorting, a long list, old text, and notices."""

import pytest

from backends import Attributes, IfExists
from tests.gateway.web.browser.person import (
    expect,
    in_the_browser,
    keys,
    link,
    log_on,
    look,
    names,
    press,
)
from tests.gateway.web.calls import crowd, plant

pytestmark = in_the_browser


async def test_a_long_list_is_scrolled_sorted_and_searched(page, alice):
    await crowd(alice, "/alice", 1200)
    await plant(alice, "/alice", {"tapes/1977/File-77.old": b"old", "tapes/other": b""})
    await alice.set_attributes("/alice/file-600", Attributes(modified=0))
    await log_on(page)
    await expect(page.locator(".tally")).to_have_text("1,201 items")
    assert (await names(page).all_text_contents())[:4] == ["tapes", "file-0", "file-1", "file-2"]
    await keys(page, "/", "ArrowDown", "End")
    await expect(link(page, "file-1199")).to_be_focused()
    await expect(link(page, "file-1199")).to_be_in_viewport(ratio=1)
    assert await names(page).count() < 80
    await look(page, "end-of-list")

    await keys(page, "ArrowUp", "Enter")
    await expect(page.get_by_role("heading", name="file-1198")).to_be_in_viewport(ratio=1)
    await look(page, "low-file")
    await keys(page, "Escape")
    await expect(link(page, "file-1198")).to_be_focused()
    await expect(link(page, "file-1198")).to_be_in_viewport(ratio=1)

    await keys(page, "Home")
    for column, first in [("Size", "file-1199"), ("Size", "file-0"), ("Modified", "file-600")]:
        await press(page, column)
        await expect(names(page).nth(1)).to_have_text(first)
    await expect(page.locator("th[aria-sort=ascending]")).to_have_text("Modified")
    await press(page, "Name")

    await page.get_by_label("Search names").fill("file-77*")
    await expect(page.locator(".tally")).to_have_text("12 found")
    await expect(names(page).nth(1)).to_have_text("File-77.old")
    await look(page, "search")
    await link(page, "File-77.old in tapes/1977").click()
    await expect(page.get_by_label("Preview")).to_have_text("old")
    await page.reload()
    await press(page, "Close")
    await expect(page.locator(".tally")).to_have_text("12 found")


async def test_old_text_is_read_and_compared(page, alice):
    lisp = b";;; -*- Mode: Lisp -*-\n(mapcar (\x88 (x) (\x1a x 0)) list)\n"
    cards = "".join(text.ljust(79) + "|" for text in ("//FORT JOB", "      END")).encode("cp037")
    await plant(alice, "/alice", {"eval.lisp": lisp, "deck": cards})
    poem = [f"line {number}\n" for number in range(40)]
    for text in (poem, [*poem[:10], "<b>new</b>\n", *poem[11:30], *poem[31:], "last\n"]):
        await alice.write_file("/alice/poem", "".join(text).encode(), IfExists.NEW_VERSION)
    await log_on(page)
    await link(page, "eval.lisp").click()
    await expect(page.get_by_label("Preview")).to_contain_text("(mapcar (λ (x) (≠ x 0)) list)")
    await look(page, "lisp")
    await page.get_by_label("Character set").select_option("Latin-1")
    await expect(page.get_by_label("Preview")).to_contain_text("(mapcar (� (x) (␚ x 0)) list)")
    await press(page, "Close")

    await link(page, "deck").click()
    await expect(page.get_by_label("Preview")).to_contain_text("//FORT JOB")
    tops = """sheet => [0, 79, 80, 159].map(at => {
        const range = new Range(), text = sheet.firstChild.firstChild;
        range.setStart(text, at), range.setEnd(text, at + 1);
        return range.getBoundingClientRect().top;
    })"""
    first, eightieth, next_card, last = await page.get_by_label("Preview").evaluate(tops)
    assert first == eightieth < next_card == last
    await page.get_by_label("Preview").scroll_into_view_if_needed()
    await look(page, "cards")
    await press(page, "Close")

    await link(page, "poem").click()
    await press(page, "Compare")
    await expect(page.get_by_role("dialog")).to_contain_text("2 lines removed, and 2 added.")
    await expect(page.locator("del span")).to_have_text(["line 10", "line 30"])
    await expect(page.locator("ins span")).to_have_text(["<b>new</b>", "last"])
    await look(page, "compare")
    await page.get_by_role("dialog").get_by_label("To", exact=True).select_option(index=1)
    await expect(page.get_by_role("dialog")).to_contain_text("They are identical.")


@pytest.mark.parametrize("page", ["desktop"], indirect=True)
async def test_a_comparison_is_right_and_the_shortest(page):
    """Against the longest common subsequence, worked out the slow way."""
    check = """async () => {
        const { diff } = await import("./static/lib/diff.js");
        let seed = 1;
        const random = (below) => (seed = (seed * 48271) % 2147483647) % below;
        const text = () => Array.from({ length: random(14) }, () => "abc"[random(3)]);
        const without = (edits, gone) => edits.filter(([sign]) => sign !== gone).map((e) => e[1]);
        const wrong = [];
        for (let round = 0; round < 3000; round++) {
            const [a, b] = [text(), text()], { edits } = diff(a, b);
            let row = Array(b.length + 1).fill(0);
            for (const x of a) {
                const next = [0];
                b.forEach((y, j) => next.push(Math.max(row[j] + (x === y), row[j + 1], next[j])));
                row = next;
            }
            const right = `${without(edits, "+")} ${without(edits, "-")}` === `${a} ${b}`;
            if (!right || edits.length !== a.length + b.length - row.at(-1)) wrong.push([a, b]);
        }
        const many = (tag) => Array.from({ length: 200000 }, (_, at) => tag + at);
        const { edits, exact } = diff(many("a"), many("b"));
        return [wrong, edits.length, exact];
    }"""
    assert await page.evaluate(check) == [[], 400_000, False]


async def test_a_fault_replaces_the_last_covers_nothing_and_goes_with_its_view(page, alice):
    await crowd(alice, "/alice", 30)
    await log_on(page)
    await expect(page.locator(".tally")).to_have_text("30 items")
    for name in ("file-1", "file-2", "file-3"):
        await alice.remove(f"/alice/{name}")
        await link(page, name).click()
        await expect(page.get_by_role("alert")).to_contain_text(name)
    await expect(page.locator(".notice")).to_have_count(1)
    await page.evaluate("scrollTo(0, 1e6)")
    foot, notice = [await page.locator(each).bounding_box() for each in (".foot", ".notice")]
    assert foot["y"] + foot["height"] <= notice["y"]
    await look(page, "fault")
    await link(page, "Clients").click()
    await expect(page.locator(".notice")).to_have_count(0)
