"""What the pages say is so, and what they offer, such as sharing, can be done."""

import asyncio

from backends import Access, Attributes, Right
from backends.access import Grant
from backends.volume.condition import Reason
from tests.gateway.web.browser.person import (
    answer,
    expect,
    in_the_browser,
    keys,
    link,
    log_on,
    look,
    names,
    press,
    select,
    told,
)
from tests.gateway.web.calls import plant

pytestmark = in_the_browser

PAPERS = "/bob/private/papers"


async def test_live_views_and_logons(page, gateway):
    reader, writer = await asyncio.open_connection(*gateway.address("filestore-1983"))
    writer.write(b"L0BOB,QWERTY\n" + b"T1LP:\nY12\nhiK1\n" * 3)
    await reader.readexactly(len(b"1\n" + b"1\n\n\n" * 3))
    writer.close()
    admin, notices = gateway.store.administrator(), page.locator("#notices")
    first, second, third = [entry.name async for entry in admin.list("/$Spool")]
    await page.clock.install()
    await log_on(page)
    await link(page, "Print queue").click()
    await expect(page.locator("td.code")).to_have_count(3)
    await page.route("**/api/queue", lambda route: route.abort())
    await page.clock.fast_forward(2000)
    await told(page, "trying again")
    await look(page, "queue-stale")
    await admin.remove(f"/$Spool/{first}")
    await page.unroute("**/api/queue")
    await page.clock.fast_forward(2000)
    await expect(page.locator("td.code")).to_have_text([second, third])
    await expect(notices).to_be_empty()
    await press(page, f"Cancel {second}")
    await answer(page, "Cancel job")
    await expect(page.locator("td.code")).to_have_text([third])
    assert [entry.name async for entry in admin.list("/$Spool")] == [third]

    await page.route("**/api/trace", lambda route: route.fulfill(status=502), times=1)
    await link(page, "Trace").click()
    await expect(page.locator("h1")).to_contain_text("cut off")
    await page.clock.fast_forward(2000)
    await expect(page.locator("h1")).to_contain_text("live")

    async with page.expect_popup() as opened:
        await page.evaluate("open('/')")
    other = await opened.value
    await press(other, "Log off")
    await expect(page.get_by_role("alert")).to_have_text("You logged off in another tab.")
    await log_on(other, "bob", "qwerty")
    await expect(page.locator("#user")).to_have_text("bob")
    await expect(page.locator("#views a")).to_have_text(["Files"])
    await other.close()

    dialog = page.get_by_role("dialog")
    await press(page, "Passwords")
    for label, text in {"Present": "wrong", "New password": "azerty", "Again": "azerty"}.items():
        await dialog.get_by_label(label).fill(text)
    await answer(page, "Save")
    await expect(dialog.get_by_role("alert")).to_have_text("That is not your present password.")
    await look(page, "own-password")
    await dialog.get_by_label("Present").fill("qwerty")
    await answer(page, "Save")
    await told(page, "Changed your password")
    await gateway.store.logon("bob", "azerty")
    await page.locator(".trail a").click()
    await expect(names(page)).to_contain_text(["bob"])

    await gateway.store.accounts.set_password("bob", "reset")
    await link(page, "bob").click()
    await expect(page.get_by_role("alert")).to_contain_text("its password was changed")
    await look(page, "logon-ended")
    await log_on(page, "bob", "reset")
    await expect(page.get_by_text("Nothing is here yet")).to_be_visible()
    await page.context.clear_cookies()
    await page.evaluate("location.hash = 'files'")
    await expect(page.get_by_role("alert")).to_contain_text("the gateway was restarted")


async def test_a_stranger_a_member_and_an_owner(page, gateway, bob):
    store, home = gateway.store, f"http://{gateway.address('web')}/"
    staff = await store.accounts.add_group("staff")
    carol = await store.accounts.add("carol", password="xyzzy", quota=4096)
    shared = Access(groups=(Grant(staff.id, Right.READ),))
    await bob.mkdir("/bob/deep", Attributes(access=shared))
    await bob.write_file("/bob/deep/notes", b"one", attributes=Attributes(access=shared))
    await store.snapshots.take("before")
    await bob.write_file("/bob/deep/notes", b"two!")
    await store.snapshots.take("quiet")
    await bob.write_file("/bob/private", b"secret")
    await store.snapshots.take("latest")
    buttons = page.locator(".heading button:visible, .selection button:visible")

    await page.goto(f"{home}#files?path=/bob")
    await log_on(page, "carol", "xyzzy")
    await expect(page.locator(".empty")).to_contain_text("Nothing here is open to you")
    await expect(buttons).to_have_text(["Link"])
    await look(page, "stranger")

    await store.accounts.update(carol.name, groups=(staff.id,))
    await press(page, "History")
    notes = ["No change after it", "No change after it", "After it: deep/notes changed"]
    await expect(page.locator(".after")).to_have_text(notes)
    await look(page, "history-changes")
    await page.get_by_label("Only those").check()
    await expect(page.locator(".choices small:visible")).to_have_text(["before"])
    await answer(page, "Close")
    await page.get_by_label("Search names").fill("notes")
    await select(page, "deep/notes")
    await expect(buttons).to_have_text(["Link", "Download", "Copy", ""])
    await page.goto(f"{home}#files?path=/bob/deep")
    await expect(page.locator("h1")).to_have_text("deep")
    await select(page, "notes")
    await expect(buttons).to_have_text(["Link", "Download", "Copy", ""])
    await press(page, "Copy")
    await expect(page.get_by_role("button", name="Copy here")).to_be_disabled()
    await look(page, "member-copy")
    await answer(page, "Cancel")
    await link(page, "notes").click()
    await expect(page.locator(".label > .tools > *")).to_have_text(["Download", "Link", "Copy"])
    await expect(page.locator(".unseen").last).to_contain_text("to one, such as /carol")
    await look(page, "member-details")
    if page.viewport_size["width"] < 400:
        await page.go_back()
        await expect(link(page, "notes")).to_be_focused()
        await expect(page.get_by_label("Select notes")).to_be_checked()
        await link(page, "notes").click()
        await press(page, "Close")
        await expect(link(page, "notes")).to_be_visible()
        await page.go_back()
        await expect(page.locator("h1")).to_have_text("bob")

    await link(page, "Files").click()
    await expect(page.locator("h1")).to_have_text("carol")
    await store.session(carol).write_file("/carol/small", bytes(1024))
    large = {"name": "large", "mimeType": "text/plain", "buffer": bytes(4000)}
    await page.locator("input[type=file]").last.set_input_files(large)
    await told(page, "of which 3072 are left; delete something, expunge")
    await look(page, "quota")
    await press(page, "New folder")
    await keys(page, *"later", "Enter")
    await expect(link(page, "later")).to_be_visible()
    await expect(page.locator("#notices")).to_be_empty()

    store._volume.condition.add(Reason.REPAIRING, "it is being repaired.")
    await link(page, "later").click()
    await expect(page.locator(".foot")).to_contain_text("The store is read-only: it is being")
    await link(page, "Files").click()
    await select(page, "small")
    await expect(buttons).to_have_text(["Link", "Download", ""])
    await link(page, "small").click()
    await expect(page.locator(".label > .tools > *")).to_have_text(["Download", "Link"])
    store._volume.condition.clear(Reason.REPAIRING)


async def become(page, name, password, place):
    if await page.get_by_role("dialog").count():
        await answer(page, "Done")
    if await page.get_by_role("button", name="Log off").count():
        await press(page, "Log off")
    await expect(page.get_by_label("Password", exact=True)).to_be_visible()
    await page.evaluate("place => history.replaceState(null, '', place)", f"#files?{place}")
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

    dave = await store.accounts.update("dave", groups=(group.id,))
    await store.administrator().set_attributes(PAPERS, Attributes(creator=dave.id))
    await link(page, "Files").click()
    await link(page, "Accounts").click()
    await press(page, "Remove group <b>staff")
    await answer(page, "Remove")
    await told(page, "dave still holds 1 item as creator.")
