"""Gives each name of a source directory its path at the destination."""

from collections.abc import Collection, Sequence
from itertools import chain

from backends.names import HeldName
from backends.turns import take_turn
from gateway.locations.base import Location, Place
from gateway.locations.errors import FAILURES, Fatal
from gateway.locations.model import Item, Names, Path, by_name, latest
from gateway.locations.naming import plan_names
from gateway.operations.policy import Clash, Policy
from gateway.operations.source import wanted_name
from gateway.operations.transfer import FileJob


def assign(
    source: Location,
    names: Names,
    directory: Place,
    there: Sequence[Item] | None,
    policy: Policy,
    typed: bool = False,
    settled: Collection[str] = (),
) -> list[FileJob]:
    """Return a job for each name. `there` is what the directory holds, if that is known.

    `settled` names are on both sides and unchanged. They get no job, and are left out of `there`,
    but no other file may take them.

    A name that was `typed`, or is from a world without case, finds a file in any case.
    """
    names = [each for each in names if each[0].name not in settled] if settled else names
    if not names:
        return []
    features, present = directory.location.features, by_name(there or ())
    wanted = [wanted_name(source, policy, versions) for versions in names]
    literal = set(wanted if policy.exact else ())  # A bag's `makefile~2` means that very name.
    held = [
        HeldName(item.name, None if item.name in literal else item.former_name, item.live)
        for item in map(latest, present.values())
    ]
    by_key: dict[str, list[Item]] = {}
    for name, versions in present.items():
        by_key.setdefault(features.key(name), []).extend(versions)
    chosen = plan_names(
        [*settled, *wanted],
        features.names,
        features.key,
        [*map(HeldName, settled), *held],
        remembered=features.remembers_names,
        any_case=typed or not (source.features.keeps_case and features.keeps_case),
        reuse=policy.clash is not Clash.KEEP_BOTH,
    )[len(settled) :]
    # A second copy that is kept on purpose must not stand in for the first.
    doubled = {each.wanted for each in held if each.live and policy.clash is Clash.KEEP_BOTH}
    jobs = []
    for versions, first_choice, name in zip(names, wanted, chosen, strict=True):
        item, key = latest(versions), features.key(name)
        stands_in = name != first_choice and key != features.key(first_choice)
        former = first_choice if stands_in and first_choice not in doubled else None
        if policy.clash is Clash.KEEP_BOTH:
            doubled.add(first_choice)
        former = former or item.former_name if policy.exact else former
        found = None if there is None else by_key.get(key, [])
        path, renamed = (*directory.path, name), name != item.name
        jobs.append(FileJob(versions, path, found, renamed, former, (first_choice,)))
    return jobs


async def assign_unlisted(
    source: Location, names: Names, directory: Place, policy: Policy, typed: bool = False
) -> list[FileJob]:
    """Do as `assign`, looking up only the names that come into question."""
    location, there, asked = directory.location, dict[Path, list[Item]](), set[str]()
    jobs = assign(source, names, directory, [], policy, typed)
    while unasked := [job.path for job in jobs if job.path[-1] not in asked]:
        for path in unasked:
            await take_turn()
            asked.add(path[-1])
            try:
                found = by_name(await location.namesakes(path))
                there |= {latest(versions).path: versions for versions in found.values()}
            except Fatal:
                raise
            except FAILURES:  # Each job will look for itself, and fail by itself.
                return assign(source, names, directory, None, policy, typed)
        if there:
            jobs = assign(source, names, directory, list(chain(*there.values())), policy, typed)
    return jobs


async def assign_one(item: Item, directory: Place) -> FileJob:
    """Return the job of one name that comes to a directory from a place with the same features."""
    [job] = await assign_unlisted(directory.location, [[item]], directory, Policy())
    return job
