"""Accounts, groups, snapshots and the scrub."""

from backends import Privilege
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


async def test_accounts_and_groups(page, gateway):
    accounts, dialog = gateway.store.accounts, page.get_by_role("dialog")
    await log_on(page)
    await link(page, "Accounts").click()
    await press(page, "New group")
    await keys(page, *"staff", "Enter")
    await expect(page.get_by_role("button", name="Remove group staff")).to_be_visible()
    await press(page, "New account")
    given = {"Name": "carol", "Password": "xyzzy", "Full name": "<i>Carol</i>", "Quota": "lots"}
    for label, text in given.items():
        await dialog.get_by_label(label, exact=True).fill(text)
    await dialog.get_by_label("staff").check()
    await dialog.get_by_label("readall").check()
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
    await press(page, "Remove carol")
    await answer(page, "Remove")
    await expect(page.get_by_text("<i>Carol</i>")).to_have_count(0)
    assert accounts.find("carol") is None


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
