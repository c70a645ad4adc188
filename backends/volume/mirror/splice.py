"""Splicing: piecing a good copy together from copies that are damaged in different blocks."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, combinations, islice, pairwise, permutations, product

from backends.volume.device import Buffer, Device
from backends.volume.page import BLOCK
from backends.volume.space.extents import WINDOW_BLOCKS
from backends.volume.space.runs import Run, runs_of

_MOST_SPLICES = 2**WINDOW_BLOCKS
"""Enough for every way of choosing a window's blocks from two copies."""

_UNREADABLE = b"unreadable block" * (BLOCK // 16)


def find_good_copy(
    devices: list[Device],
    copies: dict[Device, bytes],
    run: Run,
    is_valid: Callable[[Buffer], bool],
    spare: bytes | None,
) -> tuple[bytes | None, dict[Device, bytes]]:
    """Return valid data or None, and `copies` with what can be read of the devices that it lacks.

    `copies` were read from the devices' media. `spare` is a stale member's copy.
    """
    cached = []
    for device in devices:  # The host's cache may still have what a medium has lost.
        with suppress(OSError):
            cached.append(device.read(run.start * BLOCK, run.length * BLOCK))
    good = next(filter(is_valid, filter(None, [*copies.values(), *cached, spare])), None)
    if good or run.length > WINDOW_BLOCKS or (len(devices) == 1 and not (spare or copies)):
        return good, copies
    copies = {device: copies.get(device) or readable_part(device, run) for device in devices}
    return next(filter(is_valid, _splices([*copies.values(), *cached], spare)), None), copies


def _splices(copies: list[bytes], spare: bytes | None) -> Iterator[bytes]:
    """Yield ways of taking each block from one of the copies, the likeliest first.

    A window has one checksum, so only trying shows which copy has the good version of a block.
    """
    starts = range(0, len(copies[0]), BLOCK)
    sources = list(dict.fromkeys(filter(None, [*copies, spare])))
    for chosen in chain(permutations(sources, 2), permutations(sources, 3)):
        for cuts in combinations(starts[1:], len(chosen) - 1):
            spans = pairwise((0, *cuts, None))
            yield b"".join(copy[a:b] for copy, (a, b) in zip(chosen, spans, strict=True))
    votes = [Counter(copy[at : at + BLOCK] for copy in copies) for at in starts]
    spare_blocks = [spare[at : at + BLOCK] for at in starts] if spare else []
    if any(map(Counter.__contains__, votes, spare_blocks)):  # Else it is of other data altogether.
        votes = [vote + Counter([block]) for vote, block in zip(votes, spare_blocks, strict=True)]
    # `product` varies its last choices first, so put there the blocks that copies least agree on.
    order = sorted(range(len(votes)), key=lambda n: len(votes[n]))
    places = [order.index(n) for n in range(len(votes))]
    choices = ([data for data, _ in votes[n].most_common() if data != _UNREADABLE] for n in order)
    for blocks in islice(product(*choices), _MOST_SPLICES):
        yield b"".join([blocks[place] for place in places])


def readable_part(device: Device, run: Run) -> bytes:
    """Read block by block, with filler in place of each block that cannot be read."""
    blocks = [_UNREADABLE] * run.length
    for n in range(run.length):
        with suppress(OSError):
            blocks[n] = device.read_medium((run.start + n) * BLOCK, BLOCK)
    return b"".join(blocks)


def differences(block: int, copy: bytes | None, good: bytes) -> list[Run]:
    """Return the runs where a copy that starts at `block` is wrong: all of it if unreadable."""
    spans = enumerate((slice(at, at + BLOCK) for at in range(0, len(good), BLOCK)), block)
    return runs_of(n for n, span in spans if copy is None or copy[span] != good[span])
