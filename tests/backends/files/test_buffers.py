"""Writers share an allowance of memory, and lose nothing by giving theirs up."""

import asyncio
from random import Random

import pytest

from tests.conftest import eventually


@pytest.fixture(autouse=True)
def _small_allowance(monkeypatch):
    monkeypatch.setattr("backends.volume.contents._BUFFER_BUDGET", 100_000)


async def test_stalled_writers_hold_no_more_than_the_allowance(alice):
    writers = [await alice.create(f"/alice/{number}") for number in range(20)]
    for number, writer in enumerate(writers):
        await writer.write(bytes([number]) * 50_000)
    await eventually(lambda: sum(writer._draft.buffered for writer in writers) <= 100_000)
    for number, writer in enumerate(writers):
        await writer.write(b"end")
        await writer.close()
        assert await alice.read_file(f"/alice/{number}") == bytes([number]) * 50_000 + b"end"


@pytest.mark.parametrize("seed", range(3))
async def test_spilling_at_any_moment_changes_no_content(alice, seed):
    async def work(number):
        random, path, model = Random(100 * seed + number), f"/alice/{number}", bytearray()
        async with await alice.create(path) as writer:
            for _ in range(25):
                data, at = random.randbytes(random.choice([1, 9000, 70_000])), len(model)
                match random.choice(["add", "add", "overwrite", "cut", "checkpoint", "pause"]):
                    case "add":
                        await writer.write(data)
                        model += data
                    case "overwrite":
                        await writer.write_at(at := random.randint(0, at), data)
                        model[at : at + len(data)] = data
                    case "cut":
                        await writer.truncate(at := random.randint(0, at))
                        del model[at:]
                    case "checkpoint":
                        await writer.checkpoint()
                    case "pause":
                        await asyncio.sleep(0)
            if number % 3 == 0:
                await writer.abort()
                return
        assert await alice.read_file(path) == model

    await asyncio.gather(*map(work, range(9)))
