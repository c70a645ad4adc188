"""The rows for a whole tree. Beside rclone or restic, `sync` is the host's own command."""

import asyncio
import shutil
from collections.abc import Iterator
from functools import partial
from hashlib import sha256
from itertools import pairwise
from statistics import median

from benchmarks.clients.console import Console
from benchmarks.clients.wire import LOOPBACK
from benchmarks.errors import require
from benchmarks.installation import USER, Gateway, Installation
from benchmarks.report import Line, bound, figure
from benchmarks.rig import KIB, MIB, Rig, timed
from benchmarks.trees.contest import TOP, Contest, Work

_STORED = f"store:{TOP}"
_NIGHTS, _CHANGES = 5, 3


def copy_in(rig: Rig) -> Iterator[Line]:
    contest = Contest(rig)
    yield from _beside_rclone_copy(contest, _copying_in(contest), 1.0)


def unchanged(rig: Rig) -> Iterator[Line]:
    contest = _stored(rig)
    source, verify = contest.source, partial(contest.require_stored, contest.digests)
    shutil.copytree(source, contest.target)

    def rclone() -> float:
        seconds = contest.run(["rclone", "sync", "--checksum", source, contest.target])
        contest.require_copied()
        return seconds

    works = [
        Work("`copy -r` again", lambda _: contest.fsgate("copy", "-r", source, _STORED), verify),
        Work("`diff`", lambda _: contest.fsgate("diff", source, _STORED), verify),
        Work("`sync`, unchanged", lambda _: contest.fsgate("sync", source, _STORED), verify),
    ]
    theirs = rclone if contest.has("rclone") else None
    yield from contest.compare(works, "`rclone sync --checksum`", theirs, 1.0)


def copy_out(rig: Rig) -> Iterator[Line]:
    contest = _stored(rig)
    command = "copy", "-r", _STORED, contest.target
    work = Work("`copy -r` out", lambda _: contest.fsgate(*command), contest.take_copy)
    yield from _beside_rclone_copy(contest, work, 1.2)


def remove(rig: Rig) -> Iterator[Line]:
    contest = _stored(rig)

    def delete(gateway: Gateway | None) -> tuple[float, int]:
        """From the user's confirmation until the console says that it has finished."""
        assert gateway
        console = Console(gateway.ports["web"], USER, gateway.password)
        folder, _, name = TOP.rpartition("/")
        seconds, lines = timed(lambda: console.ask("delete", path=folder, names=[name]))
        tally = lines[-2]  # The last says only that the job is done.
        done = tally["files"] == len(contest.digests) and tally["snapshot"]
        require(done, f"The console said: {lines[-2:]}")
        return seconds, 0

    def rclone() -> float:
        shutil.copytree(contest.source, contest.target)
        seconds = contest.run(["rclone", "purge", contest.target], ["sync"])
        require(not contest.target.exists(), "rclone left the tree.")
        return seconds

    verify = partial(contest.require_stored, {})
    works = [
        Work("`rm -r`", lambda _: contest.fsgate("rm", "-r", _STORED, says="To undo"), verify),
        Work("the console's Delete", delete, verify, ["running"]),
    ]
    theirs = rclone if contest.has("rclone") else None
    yield from contest.compare(works, "`rclone purge`, `sync`", theirs, 0.7)


def restore(rig: Rig) -> Iterator[Line]:
    contest = _stored(rig)
    contest.prepare("snapshot", "take", "whole")
    contest.prepare("rm", "-r", _STORED)

    def restic() -> float:
        command = "restic", "restore", f"latest:{contest.source}", "--target", contest.target
        seconds = contest.run(command, ["sync"])
        contest.take_copy()
        return seconds

    work = Work(
        "`snapshot restore`",
        lambda _: contest.fsgate("snapshot", "restore", "whole", _STORED),
        partial(contest.require_stored, contest.digests),
    )
    theirs = restic if _fill_repository(contest) else None
    yield from contest.compare([work], "`restic restore`, `sync`", theirs, 1.0)


def check(rig: Rig) -> Iterator[Line]:
    contest = _stored(rig)
    contest.prepare("snapshot", "take")
    clean = f"is clean: {len(contest.digests) + 1:,} files"  # With the bystander's.
    work = Work("`check`", lambda _: contest.fsgate("check", says=clean), lambda: None)
    restic = partial(contest.run, ["restic", "check", "--read-data"])
    theirs = restic if _fill_repository(contest) else None
    yield from contest.compare([work], "`restic check --read-data`", theirs, 1.2)


def backup(rig: Rig) -> Iterator[Line]:
    """Each side makes its first backup. Making restic's empty repository is not timed."""
    contest, image = _stored(rig), rig.scratch / "backup.img"

    def verify() -> None:
        restored = Installation(rig.scratch / "restored")
        restored.run("init", "--from", image)
        contest.require_stored(contest.digests, restored)
        shutil.rmtree(restored.directory)
        image.unlink()

    def restic() -> float:
        contest.run(["restic", "init"])
        seconds = contest.run(["restic", "backup", contest.source])
        contest.run(["restic", "restore", f"latest:{contest.source}", "--target", contest.target])
        contest.take_copy()
        shutil.rmtree(rig.scratch / "repository")
        return seconds

    work = Work("`backup`", lambda _: contest.fsgate("backup", image), verify)
    theirs = restic if contest.has("restic") else None
    yield from contest.compare([work], "`restic backup`", theirs, 0.6)


def nightly(rig: Rig) -> Iterator[Line]:
    """What each `backup -` adds to a repository, after a few files were changed. The median."""
    contest, repository = _stored(rig), rig.scratch / "repository"
    if not contest.has("restic"):
        return

    def night() -> int:
        stream = *contest.site.command, "backup", "-"
        contest.run(["restic", "backup", "--stdin-from-command", "--", *stream])
        return sum(path.stat().st_size for path in repository.rglob("*") if path.is_file())

    async def change() -> None:
        names = rig.random.sample(sorted(contest.digests), 2 * _CHANGES)
        removed, rewritten = names[:_CHANGES], names[_CHANGES:]
        async with contest.site.administer() as admin:
            for name in removed:
                await admin.session.remove(f"{TOP}/{name}")
                del contest.digests[name]
            for name in *rewritten, *(f"{name}.new" for name in removed):
                await admin.session.write_file(
                    f"{TOP}/{name}", content := rig.random.randbytes(8 * KIB)
                )
                contest.digests[name] = sha256(content).digest()

    contest.run(["restic", "init"])
    sizes = [night()]
    for _ in range(_NIGHTS):
        asyncio.run(change())
        sizes.append(night())
    restored = Installation(rig.scratch / "restored")
    pipe = 'set -o pipefail; restic dump latest stdin | "$@" init --from -'
    contest.run(["bash", "-c", pipe, "bash", *restored.command])
    contest.require_stored(contest.digests, restored)
    added = [100 * (after - before) / sizes[0] for before, after in pairwise(sizes)]
    work = (
        f"Added to restic by `backup -` of {len(contest.digests):,} files, "
        f"after {_CHANGES} each were removed, added and rewritten"
    )
    remark = f"of {figure(sizes[0] / MIB, 'MiB')}; worst of {_NIGHTS}: {figure(max(added), '%')}"
    yield bound(work, "%", median(added), 5, remark)


def by_nfile(rig: Rig) -> Iterator[Line]:
    contest = Contest(rig)

    def copy(gateway: Gateway | None) -> tuple[float, int]:
        assert gateway
        server = f"nfile://{USER}:{gateway.password}@{LOOPBACK}:{gateway.ports['nfile']}"
        return contest.fsgate("copy", "-r", contest.source, server + TOP)

    verify = partial(contest.require_stored, contest.digests)
    work = Work("`copy -r` by NFILE", copy, verify, ["running"])
    direct = partial(contest.trial, _copying_in(contest), "running")
    yield from contest.compare([work], "into the store", direct, 2.5)


def _stored(rig: Rig) -> Contest:
    contest = Contest(rig)
    contest.prepare("copy", "-r", contest.source, _STORED)
    return contest


def _copying_in(contest: Contest) -> Work:
    return Work(
        "`copy -r` into the store",
        lambda _: contest.fsgate("copy", "-r", contest.source, _STORED),
        partial(contest.require_stored, contest.digests),
    )


def _beside_rclone_copy(contest: Contest, work: Work, at_most: float) -> Iterator[Line]:
    def rclone() -> float:
        ends = contest.source, contest.target
        seconds = contest.run(["rclone", "copy", *ends], ["sync"], ["rclone", "check", *ends])
        contest.take_copy()
        return seconds

    theirs = rclone if contest.has("rclone") else None
    return contest.compare([work], "`rclone copy`, `sync`, `rclone check`", theirs, at_most)


def _fill_repository(contest: Contest) -> bool:
    """Back the tree up with restic. Return False if there is no restic."""
    if found := contest.has("restic"):
        contest.run(["restic", "init"], ["restic", "backup", contest.source])
    return found
