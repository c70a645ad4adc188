"""`backup:FILE:/PATH` takes files out of a backup, and leaves it as it was."""

import pytest

from tests.gateway.shell import configured


@pytest.fixture
async def shell(tmp_path, monkeypatch):
    """A backup has two versions of a letter, which the store has since lost."""
    monkeypatch.chdir(tmp_path)
    shell = configured(tmp_path / "gateway")
    for text in ("Dear Sir", "Dear Madam"):
        (tmp_path / "letter").write_text(text)
        await shell("copy", "--new-version", "letter", "store:/alice/letter")
    assert "none of its snapshots" in (await shell("backup", "12:00.img")).stdout
    await shell("rm", "store:/alice/letter")
    await shell("expunge", "store:/alice")
    before = (tmp_path / "12:00.img").read_bytes()
    yield shell
    assert (tmp_path / "12:00.img").read_bytes() == before


async def test_it_can_be_listed_read_copied_and_exported_with_no_store(shell, tmp_path):
    shell.config.unlink()
    assert "alice/" in (await shell("ls", "backup:12:00.img")).stdout.split()
    letter = f"backup:{tmp_path}/12:00.img:/alice/letter"
    assert (await shell("cat", letter, "--version", 1)).stdout == "Dear Sir"
    facts = await shell.json("stat", letter)
    assert (facts["location"], facts["owner"], facts["version"]) == (letter, "alice", 2)
    await shell("export", "backup:12:00.img:/alice", "bag")
    assert (tmp_path / "bag" / "data" / "letter").read_text() == "Dear Madam"


async def test_one_file_goes_back_into_the_store_with_its_versions(shell):
    await shell("copy", "backup:12:00.img:/alice/letter", "store:/alice/letter")
    for version, text in [(1, "Dear Sir"), (2, "Dear Madam")]:
        assert (await shell("cat", "store:/alice/letter", "--version", version)).stdout == text


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        (["copy", "letter", "backup:12:00.img:/alice/new"], 2, "can only be read"),
        (["rm", "backup:12:00.img:/alice/letter"], 1, "read-only"),
        (["mkdir", "backup:12:00.img:/new"], 1, "read-only"),
        (["set", "--archive", "backup:12:00.img:/alice/letter"], 1, "read-only"),
        (["cat", "backup:12:00.img:/alice/other"], 1, "backup:12:00.img:/alice/other does not"),
        (["ls", "backup:absent.img:/"], 1, "There is no backup at absent.img"),
        (["ls", "backup:letter:/"], 1, "letter is not a backup"),
        (["ls", "backup:"], 2, "Write backup:FILE:/PATH"),
    ],
)
async def test_a_slip_gets_a_sentence(shell, tmp_path, words, status, said):
    assert said in (await shell(*words, status=status)).stderr
    assert not (tmp_path / "absent.img").exists()
