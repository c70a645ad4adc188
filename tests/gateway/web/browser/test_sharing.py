"""The Share dialog, as the owner, a member and a stranger meet it."""

from backends import Access, Attributes, Right
from tests.gateway.web.browser.person import (
    answer,
    expect,
    in_the_browser,
    link,
    log_on,
    look,
    names,
    press,
    told,
)
from tests.gateway.web.calls import plant

pytestmark = in_the_browser

PAPERS = "/bob/private/papers"


async def become(page, name, password, place):
    await page.context.clear_cookies()
    await page.evaluate("place => history.replaceState(null, '', place)", f"#files?{place}")
    await page.reload()
    await log_on(page, name, password)


async def test_an_owner_shares_with_a_group_and_takes_it_back(page, gateway):
    store, dialog = gateway.store, page.get_by_role("dialog")
    group = await store.accounts.add_group("<b>staff")
    member = store.session(await store.accounts.add("carol", password="xyzzy", groups=(group.id,)))
    await store.accounts.add("dave", password="plugh")
    bob = store.session(store.accounts.get("bob"))
    await plant(bob, "/bob/private", {"papers/letter": b"Dear", "diary": b""})
    await bob.set_attributes("/bob/private/diary", Attributes(access=Access(world=Right.READ)))
    holders = dialog.get_by_role("listitem")

    await become(page, "bob", "qwerty", "path=/bob/private&show=papers")
    await press(page, "Share")
    await expect(holders).to_have_text(["bobHas every right, as owner."])
    await dialog.get_by_label("With").select_option(label="<b>staff (group)")
    await dialog.get_by_label("They may").select_option("write")
    await answer(page, "Share")
    await expect(dialog).to_contain_text("That would also open /bob/private/diary")
    await bob.set_attributes("/bob/private/diary", Attributes(access=Access()))
    await answer(page, "Share")
    await expect(holders.last).to_contain_text("May read and write.This applies to carol.")
    await expect(dialog).not_to_contain_text("also open")
    await look(page, "share")
    await member.write_file(f"{PAPERS}/reply", b"")

    await become(page, "carol", "xyzzy", f"path={PAPERS}")
    await link(page, "letter").click()
    await expect(page.get_by_role("complementary")).to_contain_text("Dear")
    await expect(page.get_by_role("button", name="Share", exact=True)).to_have_count(0)

    await become(page, "dave", "plugh", f"path={PAPERS}")
    await expect(page.locator("main")).to_contain_text("You may not")
    await expect(names(page)).to_have_count(0)

    await become(page, "bob", "qwerty", "path=/bob/private&show=papers")
    await press(page, "Share")
    await answer(page, "Take back from <b>staff (group)")
    await expect(dialog.get_by_role("status")).to_have_text("Taken back from <b>staff (group).")
    await expect(holders).to_have_count(2)
    await expect(holders.last).to_contain_text("carolHas every right, as creator, in 1 of 3 items.")
    await expect(holders.last).to_contain_text(f"fsgate set -r --creator '' store:{PAPERS}")
    await look(page, "unshare")
    assert await member.rights(PAPERS) == Right.NONE

    await become(page, "alice", "shrdlu", "")
    await link(page, "Accounts").click()
    await press(page, "Edit carol")
    await dialog.get_by_label("<b>staff").uncheck()
    await answer(page, "Save")
    await told(page, "carol still holds 1 item as creator. To end that: fsgate set -r --creator")
