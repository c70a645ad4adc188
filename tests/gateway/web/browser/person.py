"""What a person does with the console."""

import os
from pathlib import Path

import pytest

playwright = pytest.importorskip("playwright.async_api", reason="playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=30_000)

in_the_browser = pytest.mark.asyncio(loop_scope="session")


async def log_on(page, name="alice", password="shrdlu"):
    await page.get_by_label("Name").fill(name)
    await page.get_by_label("Password").fill(password)
    await page.keyboard.press("Enter")


def press(page, name):
    return page.get_by_role("button", name=name, exact=True).last.click()


def answer(page, name):
    return press(page.get_by_role("dialog").last, name)


def link(page, name):
    return page.get_by_role("link", name=name, exact=True)


def names(page):
    return page.locator("td.name > * > bdi")


async def select(page, *wanted):
    for name in wanted:
        await page.get_by_label(f"Select {name}", exact=True).check()


async def keys(page, *pressed):
    for key in pressed:
        await page.keyboard.press(key)


def told(page, text):
    return expect(page.locator("#notices")).to_contain_text(text)


async def drop(page, *paths):
    """Drop the host's files on the page, as the window system would.

    They land in the margin. With no pause between the events, a row could be redrawn
    under the pointer and take the drop away with it.
    """
    devtools = await page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for kind in ("dragEnter", "dragOver", "drop"):
        await devtools.send("Input.dispatchDragEvent", {"type": kind, "x": 1, "y": 1, "data": data})
    await devtools.detach()


async def look(page, title):
    """Require that nothing is too wide. With $SCREENSHOTS naming a folder, keep a picture."""
    width = page.viewport_size["width"]
    if folder := os.environ.get("SCREENSHOTS"):
        await page.screenshot(path=Path(folder, f"{title}-{width}.png"))
    assert await page.evaluate("document.documentElement.scrollWidth") == width
    spilling = "all => all.filter(each => each.scrollWidth > each.clientWidth).length"
    assert await page.locator("dialog, .label, .selection").evaluate_all(spilling) == 0
