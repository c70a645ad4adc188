"""A visitor's way round what is published, and the links that can be passed on."""

import zipfile

import pytest
import pytest_asyncio

from backends import Access, Attributes, IfExists, Right
from tests.gateway.web.browser.person import (
    answer,
    expect,
    in_the_browser,
    link,
    log_on,
    look,
    names,
    press,
    select,
    told,
)
from tests.gateway.web.calls import crowd, plant, publish

pytestmark = in_the_browser

AWKWARD = "a&b=c #1? 100% <i>λ+*."


@pytest.fixture
def configuration(configuration):
    configuration["web"]["visitors"] = True
    return configuration


@pytest_asyncio.fixture(loop_scope="session")
async def zork(alice):
    """Name it before the page."""
    await alice.write_file("/alice/diary", b"secret")
    await publish(alice, "/alice/zork")
    await plant(alice, "/alice/zork", {"dung.mud": b"west\n", f"src/{AWKWARD}": b"xyzzy"})
    await alice.write_file("/alice/zork/dung.mud", b"east\n", IfExists.NEW_VERSION)


def heading(page):
    return expect(page.get_by_role("heading", level=1))


async def follow(page, address):
    await page.goto("about:blank")
    await page.goto(address)


async def test_a_visitor_browses(zork, page, bob, monkeypatch):
    await heading(page).to_have_text("zork")
    await expect(names(page)).to_have_text(["src", "dung.mud"])
    await expect(page.get_by_role("navigation", name="Views")).to_have_text("Files")
    await look(page, "visitor-landing")
    await link(page, "dung.mud").click()
    await expect(page.get_by_label("Preview")).to_have_text("east")
    offered = page.get_by_label("Chosen file").get_by_role("button")
    await expect(offered).to_have_text(["", "Link", "Text", "Hex", "Compare"])
    await look(page, "visitor-file")
    await press(page, "Compare")
    await expect(page.get_by_role("dialog")).to_contain_text("1 line removed, and 1 added.")
    await answer(page, "Close")
    await press(page, "Close")

    await select(page, "dung.mud")
    await expect(page.get_by_role("toolbar").get_by_role("button")).to_have_text(["Download", ""])
    async with page.expect_download() as started:
        await press(page, "Download")
    assert zipfile.ZipFile(await (await started.value).path()).read("dung.mud") == b"east\n"
    monkeypatch.setattr("gateway.web.routes.zips._VISITOR_ENTRIES", 2)
    await press(page, "Download as zip")
    await told(page, "Take it in parts.")

    await publish(bob, "/bob/tapes")
    await crowd(bob, "/bob/tapes", 5)
    await page.get_by_role("link", name="Published").click()
    await expect(page.locator("td.name")).to_have_text(["tapesin bob", "zorkin alice"])
    await look(page, "visitor-front")
    await page.get_by_label("Search names").fill("ork")
    await expect(names(page)).to_have_text(["zork"])
    monkeypatch.setattr("gateway.web.routes.search._VISITOR_MATCHES", 3)
    await page.get_by_label("Search names").fill("file")
    await expect(page.get_by_text("The search stopped early.")).to_be_visible()


async def test_a_link_is_passed_on_and_outlasts_a_logon(zork, page):
    await link(page, "src").click()
    await link(page, AWKWARD).click()
    await expect(page.get_by_label("Preview")).to_have_text("xyzzy")
    await press(page, "Link")
    address = await page.get_by_label("Address").input_value()
    assert address.endswith("show=a%26b%3Dc+%231%3F+100%25+%3Ci%3E%CE%BB%2B%2A%2E")
    await look(page, "link")
    await page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    await answer(page, "Copy link")
    await told(page, "Copied the link.")
    assert await page.evaluate("navigator.clipboard.readText()") == address

    await follow(page, address)
    await expect(page.get_by_label("Preview")).to_have_text("xyzzy")
    await press(page, "Log on")
    await log_on(page)
    await expect(page.get_by_role("button", name="Rename")).to_be_visible()
    await expect(page.get_by_label("Preview")).to_have_text("xyzzy")
    await press(page, "Log off")
    await press(page, "Browse without logging on")
    await heading(page).to_have_text("zork")
    await press(page, "Log on")
    await log_on(page)
    await heading(page).to_have_text("alice")


async def test_a_link_to_something_closed_offers_the_logon(zork, page, alice):
    home = page.url.partition("#")[0]
    await follow(page, f"{home}#files?path=/alice&show=diary")
    await expect(page.get_by_role("alert")).to_contain_text("Nothing is published there.")
    await expect(page.get_by_role("button", name="Browse without logging on")).to_be_visible()
    await look(page, "visitor-closed")
    await log_on(page)
    await expect(page.get_by_label("Preview")).to_have_text("secret")

    await page.context.clear_cookies()
    await follow(page, f"{home}#files?path=/bob")
    await press(page, "Browse without logging on")
    await heading(page).to_have_text("zork")

    # Bob may read the file, but not list its folder.
    await alice.set_attributes("/alice/diary", Attributes(access=Access(world=Right.READ)))
    await follow(page, f"{home}#files?path=/alice&show=diary")
    await expect(page.get_by_label("Preview")).to_have_text("secret")
    await press(page, "Log on")
    await log_on(page, "bob", "qwerty")
    await expect(page.locator("#user")).to_have_text("bob")
    await expect(page.get_by_label("Preview")).to_have_text("secret")
