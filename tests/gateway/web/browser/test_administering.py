"""Accounts, groups, snapshots, the scrub, and the Activity and Disk views."""

import json

import pytest

from backends import SYSTEM, Privilege
from gateway.control.backup_record import BackupRecord
from tests.backends.faults.workload import put
from tests.conftest import eventually
from tests.faulty import FaultyDevice, Given
from tests.gateway.web.browser.person import (
    answer,
    expect,
    in_the_browser,
    keys,
    link,
    log_on,
    look,
    press,
    told,
)

pytestmark = in_the_browser

ODD = '/bob/<img src=x onerror="alert(1)">\n' + "long" * 30
FOREIGN = ['{"time": "2026-01-0', "null", "[1]", '{"time": "soon", "event": "write"}', "text"]


async def test_accounts_and_groups(page, gateway, alice):
    accounts, dialog = gateway.store.accounts, page.get_by_role("dialog")
    await log_on(page)
    await link(page, "Accounts").click()
    await press(page, "New group")
    await keys(page, *"staff", "Enter")
    await expect(page.get_by_role("button", name="Remove group staff")).to_be_visible()
    await press(page, "New account")
    given = {"Name": "carol", "Password": "xyzzy", "Full name": "<i>Carol</i>", "Quota": "10"}
    for label, text in given.items():
        await dialog.get_by_label(label, exact=True).fill(text)
    await dialog.get_by_label("staff").check()
    await dialog.get_by_label("readall").check()
    await answer(page, "Add account")
    await expect(dialog.get_by_role("alert")).to_contain_text("a unit, as in 10 MiB")
    await dialog.get_by_label("Quota").fill("lots")
    await answer(page, "Add account")
    await expect(dialog.get_by_role("alert")).to_contain_text("'lots' is not a size")
    await look(page, "new-account")
    await dialog.get_by_label("Quota").fill("2 MiB")
    await keys(page, "Enter")
    await expect(page.get_by_text("<i>Carol</i>")).to_be_visible()
    carol = accounts.get("carol")
    wanted = (2**21, (accounts.token_of("staff"),), Privilege.READALL)
    assert (carol.quota, carol.groups, carol.privileges) == wanted
    await expect(page.locator("td.who:has-text('in the YAML') > bdi")).to_have_text(
        ["alice", "bob"]
    )
    await look(page, "accounts")

    await press(page, "Password of carol")
    await dialog.get_by_label("New password").fill("plugh")
    await dialog.get_by_label("Again").fill("plug")
    await keys(page, "Enter")
    await expect(dialog.get_by_role("alert")).to_have_text("The two do not match.")
    await look(page, "password")
    await keys(page, "h", "Enter")
    await told(page, "Changed carol")
    assert (await gateway.store.logon("carol", "plugh")).account.name == "carol"

    await press(page, "Edit bob")
    await expect(dialog).to_contain_text("sets its quota, groups and privileges from there")
    await look(page, "governed")
    await dialog.get_by_label("Quota").fill("1MiB")
    await dialog.get_by_label("Enabled").uncheck()
    await answer(page, "Save")
    await told(page, "Saved until the next start")
    assert (accounts.get("bob").quota, accounts.get("bob").enabled) == (2**20, False)

    await press(page, "Edit carol")
    await accounts.update("carol", groups=())  # By another administrator, while the form is open.
    await dialog.get_by_label("$System").check()
    await answer(page, "Save")
    await told(page, "Saved carol")
    assert accounts.get("carol").groups == (SYSTEM,)
    await expect(page.locator("#notices")).not_to_contain_text("Saved until")

    other = await accounts.add("bartholomew")
    await accounts.set_filestore_password("bartholomew", "")
    for account in carol, other:
        await gateway.store.session(account).write_file(f"{account.home}/f", b"precious")
    await accounts.set_password("bob", None)
    row = page.get_by_role("row").filter(has_text="BARTHO in 1977")
    await expect(row).to_contain_text("Main: closedEdinburgh: open to allDirectory: closed")
    await expect(page.locator("td.who:has-text('no password') > bdi")).to_have_text(["bob"])
    for name, heir in ("carol", "alice"), ("bartholomew", "No one, for now"):
        await press(page, f"Remove {name}")
        await dialog.get_by_label("Who gets its files").select_option(label=heir)
        await look(page, "remove-account")
        await answer(page, "Remove")
        await told(page, f"Removed {name}")
    assert accounts.find("carol") is None
    await expect(page.get_by_text("Removed accounts that still own files")).to_be_visible()
    await look(page, "ownerless")
    await press(page, f"Give the files of #{other.id}")
    await dialog.get_by_label("Who gets its files").select_option("alice")
    await answer(page, "Give")
    await expect(page.get_by_text("Removed accounts that still own files")).to_have_count(0)
    for home in "/carol", "/bartholomew":
        assert await alice.read_file(f"{home}/f") == b"precious"


async def test_snapshots_and_the_scrub(undoable, page, gateway, alice):
    await alice.write_file("/alice/f", bytes(range(256)) * 400)
    await log_on(page)
    await link(page, "Snapshots").click()
    await press(page, "Take a snapshot")
    await keys(page, *"gift", "Enter")
    await expect(link(page, "Browse gift")).to_be_visible()
    await look(page, "snapshots")
    await press(page, "Remove gift")
    await answer(page, "Remove")
    await expect(link(page, "Browse gift")).to_have_count(0)
    assert "gift" not in gateway.store.snapshots.names

    await link(page, "Disk").click()
    finished = page.locator(".figures div:has-text('Last finished') dd")
    await expect(finished).to_have_text("Never")
    await press(page, "Scrub now")
    await expect(finished).not_to_have_text("Never")
    await finished.scroll_into_view_if_needed()
    await look(page, "scrub")


@pytest.fixture
def control(configuration, tmp_path):
    configuration["control"] = tmp_path / "c.sock"


async def test_the_last_backup(control, page, gateway, tmp_path):
    record = BackupRecord(tmp_path / "c.last-backup", gateway.store.identity)
    await log_on(page)
    await link(page, "Disk").click()
    await expect(page.get_by_text("None is known to have succeeded.")).to_be_visible()
    record.note(file := tmp_path / "<img src=x>.img")
    record.note(None)
    await page.reload()
    await expect(page.get_by_text("Last succeeded")).to_contain_text(f", to {file}.")
    await expect(page.get_by_text("but is not confirmed as stored")).to_be_visible()
    await look(page, "backup")
    record.confirm()
    await page.reload()
    await expect(page.get_by_text("Last succeeded")).to_contain_text("to a confirmed stream.")
    await expect(page.get_by_text("but is not confirmed as stored")).to_have_count(0)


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
