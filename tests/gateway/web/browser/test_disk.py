"""The Disk view: the store's health, its members, and what to do."""

import pytest

from tests.backends.faults.workload import put
from tests.faulty import FaultyDevice, Given
from tests.gateway.web.browser.person import expect, in_the_browser, link, log_on, look, press

pytestmark = in_the_browser


@pytest.fixture
def members(configuration):
    names = "/srv/one/store.img", "nbd://vault.example:10809/<b>store</b>"
    members = [FaultyDevice.formatted(name=names[0]), FaultyDevice(name=names[1])]
    configuration["store"]["backend"] = Given(*members)
    return members


async def test_health_members_and_a_mistyped_path(members, page, gateway):
    await put(gateway.store, "/file", b"precious" * 2000)
    members[1].flip(members[1].find(b"precious"))
    await gateway.store.check()
    await log_on(page)
    await link(page, "Disk").click()
    await expect(page.locator(".summary")).to_contain_text("needs attention")
    row = page.get_by_role("row").filter(has_text="<b>store</b>")
    await expect(row.locator("td")).to_have_text([str(members[1]), "ok", "1", "0"])
    await expect(page.locator(".health li")).to_contain_text("Run fsgate check --repair")
    await look(page, "disk-degraded")

    await gateway.store.check(repair=True)
    await page.get_by_label("File to highlight").fill("/flie")
    await press(page, "Highlight")
    await expect(page.locator("main").get_by_role("alert")).to_contain_text("/flie")
    await expect(page.locator(".summary")).to_contain_text("is healthy")
    await expect(row.locator("td")).to_have_text([str(members[1]), "ok", "0", "1"])
    await expect(page.get_by_label("File to highlight")).to_have_value("/flie")
    await look(page, "disk-mistyped")
