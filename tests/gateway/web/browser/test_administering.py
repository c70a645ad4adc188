"""Accounts, groups, snapshots and the scrub."""

from backends import SYSTEM, Privilege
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
