"""One Chromium and one event loop for all these tests. Each test runs at both widths."""

import shutil

import pytest
import pytest_asyncio

from gateway.core import Gateway

BUILDS = "chromium-headless-shell", "chromium", "chromium-browser"  # The first is the quickest.
CHROMIUM = next(filter(None, map(shutil.which, BUILDS)), None)
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SCREENS = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 360, "height": 740}}


@pytest_asyncio.fixture(scope="package", loop_scope="session")
async def browser():
    from playwright.async_api import async_playwright

    if not CHROMIUM:
        pytest.skip("Chromium is not on PATH")
    async with async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        yield browser
        await browser.close()


@pytest_asyncio.fixture(scope="package", loop_scope="session")
async def tab(browser):
    """Opening one costs more than most of these tests do."""
    return await browser.new_page(timezone_id="UTC")


@pytest_asyncio.fixture(loop_scope="session")
async def gateway(configuration):
    async with Gateway(configuration) as gateway:
        yield gateway
        assert (await gateway.store.check()).problems == []


@pytest_asyncio.fixture(loop_scope="session", params=SCREENS)
async def page(request, tab, gateway):
    """The front page. A script's error, a breach of the CSP or a request elsewhere fails."""
    home, faults = f"http://{gateway.address('web')}/", []
    watchers = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda note: "Security Policy" in note.text and faults.append(note),
        "request": lambda sent: sent.url.startswith(home) or faults.append(sent),
    }
    for event, watcher in watchers.items():
        tab.on(event, watcher)
    await tab.set_viewport_size(SCREENS[request.param])
    await tab.goto(home)
    yield tab
    await tab.unroute_all(behavior="ignoreErrors")
    await tab.goto("about:blank")
    await tab.context.clear_cookies()
    for event, watcher in watchers.items():
        tab.remove_listener(event, watcher)
    assert faults == []
