"""The README's exchange, and the manual's links."""

import asyncio
import re
from pathlib import Path

import pytest

from protocols.edinburgh.server.frontends import Filestore1977
from protocols.sftp.server import Sftp
from tests.protocols.sftp.conftest import connect

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "benchmarks/README.md",
    ROOT / "tests/README.md",
    ROOT / "examples/plugin/README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
async def test_the_exchange_is_real(listen, store, line_end):
    exchange = re.findall(rb"^> (.*)\n< ?(.*)$", PAGES[0].read_bytes(), re.MULTILINE)
    reader, writer = await asyncio.open_connection("127.0.0.1", await listen(Filestore1977))
    for request, response in exchange:
        writer.write(request + line_end)
        assert await reader.readline() == response + b"\n"
    writer.close()
    (path,) = re.findall(r"`(\S+)` to a Lisp machine or to `sftp`", PAGES[0].read_text("utf-8"))
    async with connect(await listen(Sftp, case="exact")) as ssh:  # As first configured.
        file = await (await ssh.start_sftp_client()).open(path)
        assert await file.read() == "Hello from 1977."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_source_file_that_is_named_exists(page):
    named = re.findall(
        r"`((?:backends|gateway|protocols|tests)/[\w/]+\.py)`", page.read_text("utf-8")
    )
    assert [path for path in named if not (ROOT / path).exists()] == []
