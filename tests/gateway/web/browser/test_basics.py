"""Logging on, one file's details, and watching the gateway."""

from backends import IfExists, Right
from protocols.edinburgh.client import Client1983
from tests.gateway.running import logged_on
from tests.gateway.web.browser.person import (
    answer,
    drop,
    expect,
    in_the_browser,
    keys,
    link,
    log_on,
    look,
    press,
)

pytestmark = in_the_browser


async def test_working_with_files(page, alice, tmp_path):
    await log_on(page, "alice", "wrong")
    await expect(page.get_by_role("alert")).to_have_text("The user name or the password is wrong.")
    await log_on(page, "alice", "shrdlu")
    await expect(page.get_by_text("Nothing is here yet")).to_be_visible()

    (tmp_path / "tapes/1977").mkdir(parents=True)
    (tmp_path / "tapes/1977/boot").write_bytes(b"\0\1\2")
    (tmp_path / "notes.txt").write_text("first")
    await drop(page, tmp_path / "tapes", tmp_path / "notes.txt")
    await link(page, "notes.txt").click()
    assert await alice.read_file("/alice/tapes/1977/boot") == b"\0\1\2"
    names = [
        "NOTES TXT",
        "ALICE.NOTES:TXT",
        "/alice/notes.txt",
        "ALICE:NOTES.TXT",
        "/alice/notes.txt",
    ]
    await expect(page.locator(".names dd")).to_have_text(
        [*names, "alice:notes.txt", "/alice/notes.txt"]
    )
    await press(page, "Hex")
    await expect(page.get_by_label("Preview")).to_contain_text("0000  66 69 72 73 74")

    (tmp_path / "notes.txt").write_text("second")
    await page.locator("input[type=file]").last.set_input_files(tmp_path / "notes.txt")
    await press(page, "Add version")
    await expect(page.get_by_label("Preview")).to_have_text("second")
    async with page.expect_download() as started:
        await link(page, "Download version 1").click()
    download = await started.value
    assert download.suggested_filename == "notes.txt"
    assert (await download.path()).read_text() == "first"

    (tmp_path / "huge").write_bytes(bytes(30 * 2**20))
    await drop(page, tmp_path / "huge")
    await expect(page.get_by_role("alert")).to_contain_text("quota")
    await press(page.get_by_role("alert"), "Dismiss")

    await page.get_by_label("World: read").check()
    await press(page, "Save permissions")
    await expect(page.get_by_role("button", name="Save permissions")).to_be_hidden()
    assert (await alice.stat("/alice/notes.txt")).header.access.world == Right.READ

    await press(page, "Rename")
    await page.get_by_role("dialog").get_by_label("Name").fill("tapes")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("dialog")).to_contain_text("/alice/tapes already exists.")
    await page.get_by_role("dialog").get_by_label("Name").fill("diary")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("heading", name="diary")).to_be_visible()
    await press(page, "Delete")
    await answer(page, "Delete")
    await press(page, "Restore diary")
    await expect(page.get_by_label("Preview")).to_have_text("first")
    await press(page, "Close")
    await press(page, "New folder")
    await keys(page, *"old", "Enter")
    await expect(link(page, "old")).to_be_visible()
    await press(page, "Log off")
    await expect(page.get_by_label("Password", exact=True)).to_be_visible()


async def test_by_keyboard_with_markup_kept_as_text(page, gateway):
    markup = "<img src=x onerror=alert(1)>"
    bob = gateway.store.session(gateway.store.accounts.get("bob"))
    await bob.write_file(f"/bob/{markup}", markup.encode())
    for _ in range(2):
        await bob.write_file("/bob/" + "w" * 200, b"w" * 500, IfExists.NEW_VERSION)
    await expect(page.get_by_label("Name")).to_be_focused()
    await keys(page, *"bob", "Tab", *"qwerty", "Enter")
    await expect(page.locator("main")).to_be_focused()
    await expect(page.locator("#views a")).to_have_text(["Files"])
    await keys(page, "/", "ArrowDown", "Enter")
    await expect(page.get_by_label("Preview")).to_have_text(markup)
    await expect(page.get_by_role("heading", name=markup)).to_be_visible()
    assert await page.locator("main img").count() == 0
    await page.keyboard.press("Escape")
    await expect(link(page, markup)).to_be_focused()
    await look(page, "markup")
    await page.keyboard.press("ArrowDown")
    await page.keyboard.press("Enter")
    await expect(page.get_by_label("Preview")).to_have_text("w" * 500)
    await look(page, "long-name")

    await gateway.store.accounts.set_password("bob", "changed")
    await link(page, "Files").click()
    await expect(page.get_by_role("button", name="Log on")).to_be_visible()


async def test_transient_files(page, alice):
    await alice.write_file("/alice/b", b"whole")
    for name in "ab":
        await (writer := await alice.create(f"/alice/{name}")).write(b"part")
        await writer.abandon()
    await log_on(page, "alice", "shrdlu")
    await link(page, "a transient").click()
    async with page.expect_download() as started:
        await link(page, "Download").click()
    assert (await (await started.value).path()).read_text() == "part"
    await look(page, "transient")
    await press(page, "Keep")
    await answer(page, "Keep")
    await expect(page.locator(".eyebrow")).to_have_text("File · 4 B · version 1")
    await press(page, "Close")
    await link(page, "b transient").click()
    await expect(page.get_by_label("Preview")).to_have_text("part")
    await press(page, "Discard")
    await answer(page, "Discard")
    await expect(page.locator("td.name")).to_have_text(["a", "b"])
    assert await alice.read_file("/alice/b") == b"whole"


async def test_watching_the_gateway(page, gateway, alice):
    await alice.write_file("/alice/f", bytes(range(256)) * 48)
    await log_on(page, "alice", "shrdlu")
    await link(page, "Trace").click()
    await expect(page.get_by_role("status")).to_have_text("live")
    async with await Client1983.connect(*gateway.address("filestore-1983")) as client:
        await client.logon("ALICE", "SHRDLU")
        await client.upload("LP:LETTER", b"Dear Sir")
        await page.get_by_label("Hex").check()
        await expect(page.locator(".tape .request").first).to_contain_text("ALICE")
        assert "SHRDLU" not in await page.locator(".tape").text_content()
        await look(page, "trace")
        await page.get_by_label("Protocol").select_option("nfile")
        await expect(page.locator(".tape li")).to_have_count(0)

        (connected,) = gateway.site.clients.values()
        await connected.sessions[0].open("/alice/f")
        await link(page, "Clients").click()
        await expect(page.locator(".listeners li")).to_have_count(7)
        await expect(page.locator("tbody tr")).to_contain_text("reading/alice/f")
        await look(page, "clients")
    await expect(page.get_by_text("No one is connected.")).to_be_visible()
    async with logged_on(gateway, "qfile"):
        await expect(page.locator("tbody tr")).to_contain_text(["chaos:3050", "3050 at 127.0.0.1"])
        await look(page, "peers")
    assert gateway.site.tracer.watchers == []

    await link(page, "Print queue").click()
    await expect(page.get_by_role("heading", name="Chaosnet")).to_have_count(0)
    await expect(page.locator("tbody tr")).to_contain_text("8 B")
    await look(page, "queue")
    await link(page, "Files").click()
    await link(page, "f").click()
    await link(page, "On disk").click()
    await expect(page.locator(".squares .chosen")).to_have_count(3)
    await expect(page.get_by_role("meter", name="alice")).to_have_attribute(
        "aria-valuenow", "12288"
    )
    await look(page, "disk")
