"""Selecting, moving, copying, zips, deleting, uploading folders, and the past."""

import subprocess
import zipfile

from backends import Access, Attributes, IfExists, Ref, Removal, Right
from tests.gateway.web.browser.person import (
    answer,
    drop,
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
from tests.gateway.web.calls import contents, plant

pytestmark = in_the_browser

TREE = {"tapes/1977/boot": b"boot", "tapes/index": b"index", "a": b"A", "b": b"B", "c": b"C"}


async def test_a_selection_is_zipped_copied_and_moved(page, alice):
    await plant(alice, "/alice", TREE | {"attic/b": b"older"})
    await log_on(page)
    await select(page, "tapes")
    await page.get_by_label("Select b").click(modifiers=["Shift"])
    await expect(page.get_by_label("Selection")).to_contain_text("3")
    await look(page, "selection")
    async with page.expect_download() as started:
        await press(page, "Download")
    download = await started.value
    assert download.suggested_filename == "alice.zip"
    with zipfile.ZipFile(await download.path()) as packed:
        files = {name: packed.read(name) for name in packed.namelist() if name[-1] != "/"}
    assert files == {name: data for name, data in TREE.items() if name != "c"}
    await told(page, "Packed 4 files and 2 folders.")

    await press(page, "Copy")
    await expect(page.locator(".choices li")).to_have_text(["attic"])
    await look(page, "choose-folder")
    await answer(page, "attic")
    await answer(page, "Copy here")
    await expect(page.get_by_role("dialog")).to_contain_text("b is already there")
    await look(page, "clash")
    await answer(page, "Keep both")
    await told(page, "Copied 4 files and 2 folders to /alice/attic.")
    assert await contents(alice, "/alice/attic") == files | {"b": b"older", "b~2": b"B"}

    await press(page, "Select none")
    await link(page, "b").focus()
    await keys(page, "Space", "Shift+ArrowDown")
    await press(page, "Move")
    await answer(page, "New folder")
    await keys(page, *"new", "Enter")
    await expect(page.get_by_label("Destination")).to_contain_text("new")
    await answer(page, "Move here")
    await expect(names(page)).to_have_text(["attic", "new", "tapes", "a"])
    assert await contents(alice, "/alice/new") == {"b": b"B", "c": b"C"}


async def test_a_full_folder_is_deleted_after_a_plain_warning(page, alice):
    await plant(alice, "/alice", TREE)
    await log_on(page)
    await press(page, "About tapes")
    await press(page, "Delete")
    await expect(page.locator("dialog .count")).to_have_text("2 files and 2 folders, 9 B")
    await expect(page.get_by_role("dialog")).to_contain_text("There will be no Undo")
    await look(page, "delete-for-good")
    await answer(page, "Delete")
    await expect(names(page)).to_have_text(["a", "b", "c"])
    await expect(page.get_by_role("button", name="Undo")).to_have_count(0)

    await page.get_by_role("link", name="Store").click()
    await select(page, "bob")
    await expect(page.get_by_role("button", name="Delete")).to_be_hidden()
    await press(page, "Select none")
    await alice.set_attributes("/", Attributes(access=Access(world=Right.READ | Right.MODIFY)))
    await page.get_by_label("Search names").fill("bob")
    await expect(names(page)).to_have_text(["bob"])
    await select(page, "bob")
    await press(page, "Delete")
    await told(page, "bob cannot be deleted. You may not delete /bob.")


async def test_deleting_and_expunging_are_undone(undoable, page, alice):
    await plant(alice, "/alice", TREE)
    await alice.remove("/alice/c", Removal.SOFT)
    before = await contents(alice, "/alice")
    await log_on(page)
    await link(page, "a").focus()
    await keys(page, "Control+a", "Delete")
    await expect(page.get_by_role("dialog")).to_contain_text("you can undo this")
    await answer(page, "Delete")
    await told(page, "Deleted 4 files and 2 folders.")
    await expect(names(page)).to_have_text(["c"])
    await look(page, "undo")
    await press(page, "Undo")
    await expect(names(page)).to_have_text(["tapes", "a", "b", "c"])
    assert await contents(alice, "/alice") == before

    await press(page, "Expunge 1 deleted version")
    await answer(page, "Expunge")
    await expect(names(page)).to_have_text(["tapes", "a", "b"])
    await press(page, "Undo")
    await press(page, "Restore c")
    await expect(page.get_by_label("Preview")).to_have_text("C")


async def test_a_refused_undo_is_offered_again_with_its_command(undoable, page, gateway, alice):
    files = dict.fromkeys(["<b>it's  $HOME", "new\nline\u202eλ\\n!", "plain"], bytes(5000))
    await plant(alice, "/alice", files)
    await log_on(page)
    await link(page, "plain").focus()
    await keys(page, "Control+a", "Delete")
    await answer(page, "Delete")
    await told(page, "Deleted 3 files.")
    await gateway.store.accounts.update("alice", quota=4096)
    await press(page, "Undo")
    await told(page, "The restore did not finish.")
    await look(page, "undo-refused")

    script = "printf '%s\\0' " + await page.locator("#notices code").inner_text()
    words = subprocess.check_output(["bash", "-c", script]).decode().split("\0")[:-1]
    assert words[:4] == ["fsgate", "snapshot", "restore", gateway.store.snapshots.names[-1]]
    assert sorted(words[4:]) == [f"store:/alice/{name}" for name in files]
    await gateway.store.accounts.update("alice", quota=None)
    await press(page, "Undo")
    await told(page, "Restored 3 files.")
    assert await contents(alice, "/alice") == files


async def test_a_folder_is_uploaded_again_with_one_question(page, alice, tmp_path):
    (top := tmp_path / "tapes" / "deep").mkdir(parents=True)
    for number in range(12):
        (top / f"{number}").write_text("first")
    await log_on(page)
    async with page.expect_file_chooser() as opened:
        await press(page, "Upload folder")
    await (await opened.value).set_files(top.parent)
    await told(page, "Uploaded 12 files.")

    (top / "3").write_text("changed")
    (top / "new").write_text("new")
    await drop(page, top.parent)
    await expect(page.get_by_role("dialog")).to_contain_text("12 files are already here")
    await look(page, "upload-clash")
    await answer(page, "Add changed")
    await told(page, "Uploaded 2 files. Skipped 11.")
    versions = {entry.name: entry.version async for entry in alice.list("/alice/tapes/deep")}
    assert versions == {str(number): 1 for number in range(12)} | {"3": 2, "new": 1}

    held = []
    await page.route(lambda url: "api/content" in url and "%2F1&" in url, lambda r: held.append(r))
    await drop(page, top.parent)
    await answer(page, "Add versions")
    await told(page, "Uploading: 12 of 13 files")
    await look(page, "uploading")
    await press(page, "Cancel")
    await told(page, "Cancelled after 12 of 13 files.")
    assert (len(held), (await alice.stat("/alice/tapes/deep/1")).version) == (1, 1)


async def test_a_zip_that_fails_is_no_download(device, page, alice):
    data = bytes(range(256)) * 400
    await plant(alice, "/alice", {"tapes/a": b"fine", "tapes/b": b"needle" + data})
    await log_on(page)
    await select(page, "tapes")
    device.flip(place := device.find(b"needle"))
    async with page.expect_download() as started:
        await press(page, "Download")
    assert await (await started.value).failure()
    await expect(page.get_by_role("alert")).to_contain_text("The zip is not complete.")
    device.flip(place)


async def test_the_past_is_seen_and_restored(page, gateway, bob):
    await plant(bob, "/bob", {"letters/first": b"Dear Sir\n", "notes": b"one\n"})
    await gateway.store.snapshots.take("before-tidying")
    await bob.remove("/bob/letters/first")
    await bob.write_file("/bob/notes", b"two\n")
    await bob.write_file("/bob/later", b"", IfExists.ERROR)
    await log_on(page, "bob", "qwerty")
    await press(page, "History")
    await expect(page.locator(".choices li")).to_have_count(2)
    await look(page, "history")
    await page.get_by_role("link", name="before-tidying").click()
    await expect(names(page)).to_have_text(["letters", "notes"])
    await look(page, "past")
    await link(page, "notes").click()
    await expect(page.get_by_label("Preview")).to_have_text("one")
    await press(page, "Compare with today")
    await expect(page.locator("del span, ins span")).to_have_text(["one", "two"])
    await answer(page, "Close")
    await press(page, "Close")
    await select(page, "letters", "notes")
    await press(page, "Restore")
    await answer(page, "Restore")
    await told(page, "What that replaced is in the snapshot auto-")
    await look(page, "restored")
    await link(page, "Back to today").click()
    await expect(names(page)).to_have_text(["letters", "later", "notes"])
    expected = {"letters/first": b"Dear Sir\n", "notes": b"one\n", "later": b""}
    assert await contents(bob, "/bob") == expected


async def delete(page, name):
    await select(page, name)
    await press(page, "Delete")
    await answer(page, "Delete")
    await told(page, "Deleted 1 file.")


async def test_an_undo_outlasts_a_reload_and_keeps_newer_work(undoable, page, alice):
    await plant(alice, "/alice", {"report.txt": b"old"})
    await log_on(page)
    await delete(page, "report.txt")
    await alice.write_file("/alice/report.txt", b"new")
    await page.reload()
    await told(page, "Deleted 1 file.")
    await press(page, "Undo")
    await told(page, "Restored 1 file. Kept 1 newer file, as an earlier version.")
    await look(page, "undo-kept")
    assert [await alice.read_file(Ref("/alice/report.txt", n)) for n in (1, 2)] == [b"new", b"old"]
    await page.reload()
    await expect(names(page)).to_have_text(["report.txt"])
    await expect(page.get_by_role("button", name="Undo")).to_have_count(0)


async def test_a_struck_through_row_offers_what_was_deleted(undoable, page, alice):
    for data in b"draft", b"final":
        await alice.write_file("/alice/paper", data, IfExists.NEW_VERSION)
    await log_on(page)
    await delete(page, "paper")
    await press(page, "Restore paper")
    await expect(page.get_by_role("dialog")).to_contain_text("What was deleted is version 2")
    await look(page, "offer-deleted")
    await answer(page, "Version 2")
    await expect(page.get_by_label("Preview")).to_have_text("final")


async def test_a_folder_is_made_exact_and_that_is_undone(page, gateway, alice):
    await plant(alice, "/alice", then := {"d/a": b"then"})
    await gateway.store.snapshots.take("then")
    await plant(alice, "/alice", later := {"d/a": b"later", "d/b": b"later"})
    await log_on(page)
    await press(page, "History")
    await page.get_by_role("link", name="then").click()
    await expect(link(page, "Back to today")).to_be_visible()
    await select(page, "d")
    await press(page, "Restore")
    await page.get_by_label("Make it exactly as it was").check()
    await look(page, "restore-exact")
    await answer(page, "Restore")
    await told(page, "Restored 1 file. Removed 1 item that had come since.")
    await told(page, "fsgate snapshot restore --exact auto-")
    await look(page, "restored-exact")
    assert await contents(alice, "/alice") == then
    await press(page, "Undo")
    await told(page, "Restored 2 files.")
    assert await contents(alice, "/alice") == later


async def test_an_undo_that_gave_way_is_withdrawn(undoable, device, page, alice, tmp_path):
    (scan := tmp_path / "scan").write_bytes(bytes(2_500_000))
    await plant(alice, "/alice", {"old": scan.read_bytes()})
    await log_on(page)
    await delete(page, "old")
    await drop(page, scan)
    await told(page, "Room was short, so the automatic snapshot auto-")
    await told(page, "can no longer be undone")
    await expect(page.get_by_role("button", name="Undo")).to_have_count(0)
    await look(page, "evicted")
    await link(page, "Snapshots").click()
    await expect(page.locator("main .warning")).to_contain_text("gave way")
    await look(page, "snapshots-evicted")


async def test_names_that_differ_only_in_case_or_form_are_all_uploaded(page, alice, tmp_path):
    sources = ["Makefile", "makefile", "Src/f", "src/f", "\xe9", "e\u0301"]
    for name in sources:
        (file := tmp_path / "top" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(name)
    await log_on(page)
    await expect(page.get_by_role("button", name="Upload folder")).to_be_visible()
    await drop(page, tmp_path / "top")
    await told(page, "Uploaded 6 files.")
    first = await contents(alice, "/alice/top")
    assert sorted(first.values()) == sorted(map(str.encode, sources))
    assert all(name.replace("~2", "") == data.decode() for name, data in first.items())

    for name in sources:
        (tmp_path / "top" / name).write_text(f"{name} again")
    await drop(page, tmp_path / "top")
    await expect(page.get_by_role("dialog")).to_contain_text("6 files are already here")
    await answer(page, "Add versions")
    await expect(page.get_by_role("dialog")).to_have_count(0)
    await told(page, "Uploaded 6 files.")
    assert await contents(alice, "/alice/top") == {n: data + b" again" for n, data in first.items()}


async def test_an_upload_that_loses_its_connection_says_what_arrived(page, alice, tmp_path):
    async def cut_after_five(route):
        sent.append(route.request.method)
        await (route.continue_() if sent.count("PUT") <= 5 else route.abort())

    for number in range(12):
        (tmp_path / f"{number}").write_text("x")
    await log_on(page)
    await expect(page.get_by_role("button", name="Upload folder")).to_be_visible()
    sent = []
    await page.route("**/api/**", cut_after_five)
    await drop(page, *(tmp_path / f"{number}" for number in range(12)))
    await expect(page.locator("[data-kind=fault]")).to_contain_text("does not answer")
    await told(page, "Uploaded 5 of 12 files; 7 did not arrive.")
    await look(page, "upload-lost")
    assert len(await contents(alice, "/alice")) == 5


async def test_search_results_of_one_name_are_moved_after_one_question(page, alice):
    await plant(alice, "/alice", {f"{name}/init.lisp": name.encode() for name in "abcd"})
    await log_on(page)
    await page.get_by_role("searchbox").fill("init")
    await expect(names(page)).to_contain_text(["init.lisp"] * 4)
    await page.locator("td.name a").first.focus()
    await keys(page, "Control+a")
    await press(page, "Move")
    await answer(page, "Move here")
    await expect(page.get_by_role("dialog")).to_contain_text("3 items would find their name taken")
    await answer(page, "Keep both")
    await told(page, "Moved 4 files to /alice.")
    moved = await contents(alice, "/alice")
    assert sorted(moved) == ["init.lisp", "init~2.lisp", "init~3.lisp", "init~4.lisp"]
