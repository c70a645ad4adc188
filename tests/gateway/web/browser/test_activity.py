"""The Activity view."""

import json

import pytest

from tests.conftest import eventually
from tests.gateway.web.browser.person import expect, in_the_browser, link, log_on, look, press

pytestmark = in_the_browser

ODD = '/bob/<img src=x onerror="alert(1)">\n' + "long" * 30
FOREIGN = ['{"time": "2026-01-0', "null", "[1]", '{"time": "soon", "event": "write"}', "text"]


@pytest.fixture
def log(configuration, tmp_path):
    record = {"time": "1988-05-01T12:00:00.000+00:00", "user": "carol", "protocol": "nfile"}
    record |= {"client": "192.0.2.7", "event": "write"}
    lines = [json.dumps(record | {"path": f"/carol/{n}", "version": 1}) for n in range(150)]
    path = tmp_path / "audit.jsonl"
    path.write_text("\n".join([*lines, *FOREIGN, json.dumps(record | {"path": {"toString": 1}})]))
    configuration["audit"] = {"path": path}
    return path


async def test_reading_and_filtering(log, page, gateway):
    bob, rows = gateway.store.session(gateway.store.accounts.get("bob")), page.locator("tbody tr")
    await bob.write_file("/bob/draft", b"")
    await bob.rename("/bob/draft", ODD)
    await log_on(page)
    await eventually(lambda: '"logon"' in log.read_text())
    await link(page, "Activity").click()
    await expect(rows).to_have_count(100)
    await expect(rows.first.locator("td")).to_contain_text(["", "alice", "logon"])
    await expect(rows.nth(1)).to_contain_text("/bob/draft → " + ODD.replace("\n", "␊"))
    await expect(page.locator("main img")).to_have_count(0)
    await look(page, "activity")

    await page.get_by_label("User").fill("Carol")
    await page.keyboard.press("Enter")
    await expect(rows.first).to_contain_text("1 May 1988 12:00:00")
    await press(page, "Show older")
    await expect(rows).to_have_count(150)
    await expect(page.get_by_role("button", name="Show older")).to_have_count(0)

    await page.get_by_label("User").fill("")
    await page.get_by_label("Path").fill("<IMG")
    await page.get_by_label("Event").select_option("write")
    await expect(page.get_by_text("Nothing in the log matches.")).to_be_visible()
    await page.get_by_label("Event").select_option("rename")
    await page.reload()
    await expect(rows).to_have_count(1)
    await expect(page.get_by_label("Path")).to_have_value("<IMG")
