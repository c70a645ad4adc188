"""The console in Chromium, used as a person would."""

import shutil

import pytest

from backends import IfExists, Right
from protocols.edinburgh.client import Client1983
from tests.gateway.running import logged_on

playwright = pytest.importorskip("playwright.async_api", reason="playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=30_000)

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on PATH")


@pytest.fixture
async def page(gateway):
    """The front page. A script's error, a breach of the CSP or a request elsewhere fails."""
    home, faults = f"http://{gateway.address('web')}/", []
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        page = await browser.new_page(viewport={"width": 1280, "height": 800})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda note: "Security Policy" in note.text and faults.append(note))
        page.on("request", lambda sent: sent.url.startswith(home) or faults.append(sent))
        await page.goto(home)
        yield page
        await browser.close()
    assert faults == []


async def log_on(page, name, password):
    await page.get_by_label("Name").fill(name)
    await page.get_by_label("Password").fill(password)
    await page.keyboard.press("Enter")


def press(page, name):
    return page.get_by_role("button", name=name, exact=True).last.click()


def link(page, name):
    return page.get_by_role("link", name=name, exact=True)


async def drop(page, *paths):
    """Drop the host's files on the page, as the window system would."""
    devtools = await page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for kind in ("dragEnter", "dragOver", "drop"):
        await devtools.send(
            "Input.dispatchDragEvent", {"type": kind, "x": 300, "y": 300, "data": data}
        )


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
    await page.locator("input[type=file]").set_input_files(tmp_path / "notes.txt")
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

    for action, text in [("New folder", "old"), ("Rename", "diary")]:
        await press(page, action)
        await page.get_by_role("dialog").get_by_label("Name").fill(text)
        await page.keyboard.press("Enter")
        await expect(link(page, text)).to_be_visible()
    await expect(page.get_by_role("heading", name="diary")).to_be_visible()
    await press(page, "Delete")
    await press(page.get_by_role("dialog"), "Delete")
    await press(page, "Restore diary")
    await expect(page.get_by_label("Preview")).to_have_text("first")
    await press(page, "Log off")
    await expect(page.get_by_label("Password", exact=True)).to_be_visible()


async def test_by_keyboard_on_a_phone_with_markup_kept_as_text(page, gateway):
    markup = "<img src=x onerror=alert(1)>"
    bob = gateway.store.session(gateway.store.accounts.get("bob"))
    await bob.write_file(f"/bob/{markup}", markup.encode())
    for _ in range(2):
        await bob.write_file("/bob/" + "w" * 200, b"w" * 500, IfExists.NEW_VERSION)
    await page.set_viewport_size({"width": 360, "height": 740})
    await expect(page.get_by_label("Name")).to_be_focused()
    for key in [*"bob", "Tab", *"qwerty", "Enter"]:
        await page.keyboard.press(key)
    await expect(page.locator("main")).to_be_focused()
    await expect(page.locator("#views a")).to_have_text(["Files"])
    for key in ("Tab", "Tab", "Tab", "Tab", "Enter"):  # Store, New folder, Upload, the first file.
        await page.keyboard.press(key)
    await expect(page.get_by_label("Preview")).to_have_text(markup)
    await expect(page.get_by_role("heading", name=markup)).to_be_visible()
    assert await page.locator("main img").count() == 0
    await page.keyboard.press("Escape")
    await expect(link(page, markup)).to_be_focused()
    await require_no_sideways_scroll(page)
    await page.keyboard.press("ArrowDown")
    await page.keyboard.press("Enter")
    await expect(page.get_by_label("Preview")).to_have_text("w" * 500)
    await require_no_sideways_scroll(page)

    await gateway.store.accounts.set_password("bob", "changed")
    await link(page, "Files").click()
    await expect(page.get_by_role("button", name="Log on")).to_be_visible()


async def test_transient_files(page, alice):
    await alice.write_file("/alice/b", b"whole")
    for name in "ab":
        await (writer := await alice.create(f"/alice/{name}")).write(b"part")
        await writer.abandon()
    await page.set_viewport_size({"width": 360, "height": 740})
    await log_on(page, "alice", "shrdlu")
    async with page.expect_download() as started:
        await link(page, "Download transient b").click()
    assert (await (await started.value).path()).read_text() == "part"
    await require_no_sideways_scroll(page)
    await press(page, "Keep transient a")
    await press(page.get_by_role("dialog"), "Keep")
    await expect(page.get_by_label("Preview")).to_have_text("part")
    await press(page, "Close")
    await press(page, "Discard transient b")
    await press(page.get_by_role("dialog"), "Discard")
    await expect(page.locator("tr.transient")).to_have_count(0)
    assert await alice.read_file("/alice/b") == b"whole"


async def require_no_sideways_scroll(page):
    assert await page.evaluate("document.documentElement.scrollWidth") == 360


async def test_watching_the_gateway(page, gateway, alice):
    await alice.write_file("/alice/f", bytes(range(256)) * 48)
    await page.set_viewport_size({"width": 360, "height": 740})
    await log_on(page, "alice", "shrdlu")
    await link(page, "Trace").click()
    await expect(page.get_by_role("status")).to_have_text("live")
    async with await Client1983.connect(*gateway.address("filestore-1983")) as client:
        await client.logon("ALICE", "SHRDLU")
        await client.upload("LP:LETTER", b"Dear Sir")
        await page.get_by_label("Hex").check()
        await expect(page.locator(".tape .request").first).to_contain_text("ALICE")
        assert "SHRDLU" not in await page.locator(".tape").text_content()
        await require_no_sideways_scroll(page)
        await page.get_by_label("Protocol").select_option("nfile")
        await expect(page.locator(".tape li")).to_have_count(0)

        (connected,) = gateway.site.clients.values()
        await connected.sessions[0].open("/alice/f")
        await link(page, "Clients").click()
        await expect(page.locator(".listeners li")).to_have_count(7)
        await expect(page.locator("tbody tr")).to_contain_text("reading/alice/f")
        await require_no_sideways_scroll(page)
    await expect(page.get_by_text("No one is connected.")).to_be_visible()
    async with logged_on(gateway, "qfile"):
        await expect(page.locator("tbody tr")).to_contain_text(["chaos:3050", "3050 at 127.0.0.1"])
        await require_no_sideways_scroll(page)
    assert gateway.site.tracer.watchers == []

    await link(page, "Print queue").click()
    await expect(page.get_by_role("heading", name="Chaosnet")).to_have_count(0)
    await expect(page.locator("tbody tr")).to_contain_text("8 B")
    await require_no_sideways_scroll(page)
    await link(page, "Files").click()
    await link(page, "f").click()
    await link(page, "On disk").click()
    await expect(page.locator(".squares .chosen")).to_have_count(3)
    await expect(page.get_by_role("meter", name="alice")).to_have_attribute(
        "aria-valuenow", "12288"
    )
    await require_no_sideways_scroll(page)
