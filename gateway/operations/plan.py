"""Decides what becomes of one name, from its versions on each side. It does no I/O."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from backends.model import IfExists, Kind
from gateway.locations.features import Features
from gateway.locations.model import Item, newest
from gateway.locations.permissions import Permissions
from gateway.operations.policy import Clash, Policy


@dataclass(slots=True, eq=False)
class Version:
    """One version of a name. A source's item is what the destination would be asked to hold."""

    item: Item
    content: object = None
    """Equal for two versions that hold the same, such as a digest. None if it was not read."""
    lost: list[str] = field(default_factory=list)
    """For a source, the attributes that the destination cannot hold."""


@dataclass(slots=True)
class Keep:
    """The destination has this version already."""

    source: Version
    target: Item
    fields: list[str]
    """The attributes that differ, and are left so."""


@dataclass(slots=True)
class SetMetadata:
    """The destination has this content already, and its attributes are to be updated."""

    source: Version
    target: Item
    fields: list[str]


@dataclass(slots=True)
class Write:
    """Make this version: by writing it, or by a hard link if its file has arrived already."""

    source: Version
    if_exists: IfExists
    number: int = 0
    """The version's number, or 0 for the next; or when it replaces, for the newest's."""
    replaces: Item | None = None


@dataclass(slots=True)
class Skip:
    """Leave this version out, which is no failure."""

    source: Version


@dataclass(slots=True)
class Refuse:
    """Fail this version. In `reason`, `{}` stands for the name at the destination."""

    source: Version
    reason: str


@dataclass(slots=True)
class SetAside:
    """Give what is in the way another name."""

    target: Item


Action = Keep | SetMetadata | Write | Skip | Refuse | SetAside

_DIFFERENT = "{} exists and is different; --overwrite replaces it."
_PROTECTED = "{} is different, and is marked as not to be deleted."


def plan(
    source: Sequence[Version],
    target: Sequence[Version],
    policy: Policy,
    features: Features,
    keep_versions: int = 0,
) -> list[Action]:
    """Return what to do, in order, with exactly one action for each version of the source.

    Both sides are oldest first. The target includes its soft-deleted and transient versions.
    `features` are the destination's, and `keep_versions` is its directory's limit, or 0.
    """
    there = [each for each in target if each.item.live or policy.exact]
    if there and policy.clash is Clash.SKIP:
        return [Skip(each) for each in source]
    if goes_by_number(source, target, policy, features):
        return _by_number(source, target, policy, features, keep_versions)
    if not there and policy.newest_first and features.version_numbers:
        return _newest_first(source, target, keep_versions)
    if not there:
        return _append(source, target, IfExists.ERROR)
    if len(source) == 1 and _same(source[0], there[-1]):  # The usual case, for speed.
        return [_keep(source[0], there[-1].item, policy, features)]
    return _by_order(source, target, there, policy, features)


def goes_by_number(
    source: Sequence[Version], target: Sequence[Version], policy: Policy, features: Features
) -> bool:
    """Files that were `a.7` and `a.12` are not in each other's way, whichever comes first.

    Nor are the versions of a history that is to be matched whole, unless it matches already.
    """
    numbered = bool(policy.from_versions) and any(each.item.numbered for each in source)
    if policy.remove_extras and not policy.from_versions:
        live = [each for each in target if each.item.live]
        hidden = {each.item.version for each in target if each.item.deleted}
        numbered = all(v.item.kind is Kind.FILE and v.item.version > 0 for v in source)
        numbered &= hidden.isdisjoint(each.item.version for each in source)
        numbered &= len(source) != len(live) or not all(map(_same, source, live))
    return (
        numbered
        and features.version_numbers
        and policy.clash is not Clash.SET_ASIDE
        and any(not each.item.transient for each in target)
        and all(each.item.kind is Kind.FILE for each in target if each.item.live)
    )


def to_compare(
    source: Sequence[Version], target: Sequence[Version], policy: Policy, features: Features
) -> list[Version]:
    """Return the target's versions whose `content` `plan` needs. If any, it needs the source's."""
    there = [each for each in target if each.item.live or policy.exact]
    if not there or policy.clash is Clash.SKIP:
        return []
    if policy.remove_extras and not policy.from_versions:
        return there
    if not goes_by_number(source, target, policy, features):
        return there if len(source) > 1 else there[-1:]
    numbers = {each.item.version for each in source}
    if policy.clash is Clash.NEW_VERSION:  # A correction may be there under a later number.
        numbers |= {each.item.version for each in there if each.item.version > max(numbers)}
    if not source[-1].item.numbered:
        numbers.add(there[-1].item.version)
    return [each for each in there if each.item.version in numbers]


def surplus(target: Sequence[Version], actions: list[Action]) -> list[Item]:
    """Return the target's live versions that a plan neither keeps nor replaces."""
    used = [each.target for each in actions if isinstance(each, Keep | SetMetadata)]
    used += [each.replaces for each in actions if isinstance(each, Write) and each.replaces]
    if any(isinstance(each, Refuse) for each in actions):
        return []
    return [v.item for v in target if v.item.live and not any(v.item is each for each in used)]


def carried(
    versions: list[Item], policy: Policy, features: Features, beside_directory: bool = False
) -> tuple[list[Item], list[str]]:
    """Return the versions that can go, and the report's words for those that stay behind.

    Only files can be live versions of one name: what followed a link would go through it.
    """
    if len(versions) == 1 and versions[0].live and not beside_directory:  # The usual case.
        return versions, []
    chain = versions if policy.exact else [item for item in versions if item.live]
    current = None if beside_directory else newest(chain)
    files = current is not None and current.kind is Kind.FILE
    fitting = [
        item
        for item in chain
        if not item.live or item is current or (files and item.kind is Kind.FILE)
    ]
    fitting = fitting if features.versions else fitting[-1:]
    lost = ["deleted"] if len(chain) < len(versions) else []
    return fitting, [*lost, "versions"] if len(fitting) < len(chain) else lost


def differences(source: Version, target: Item, features: Features) -> list[str]:
    """Return the attributes that the destination could hold as they are wanted, and does not."""
    names: list[str] = []
    for name, value in source.item.metadata.known().items():
        other = getattr(target.metadata, name)
        if other is None or name in source.lost or name not in features.metadata:
            continue
        if name == "modified":
            same = abs(value - other) < features.time_resolution
        elif isinstance(value, Permissions):
            same = value.is_equivalent(other)
        else:
            same = value == other or (name == "data_kind" and not value)
        names += [] if same else [name]
    return names


def _by_order(
    source: Sequence[Version],
    target: Sequence[Version],
    there: list[Version],
    policy: Policy,
    features: Features,
) -> list[Action]:
    """Plan for versions whose place in the history is what identifies them."""
    pairs = _pair(source, there)
    done = max((at + 1 for at, each in enumerate(source) if each in pairs), default=0)
    strangers = [
        each.item for each in there if each not in pairs.values() and not each.item.deleted
    ]
    current, missing = newest([each.item for each in there]), source[done:]
    in_the_way = current if any(current is each for each in strangers) else None
    if missing and strangers:
        if policy.clash is Clash.SET_ASIDE and current:
            return [SetAside(current), *_append(source, [], IfExists.ERROR)]
        if reason := _objection(source[-1].item, in_the_way, policy):
            return [Refuse(each, reason) for each in source]
    actions: list[Action] = []
    for each in source[:done]:
        if each in pairs:
            actions.append(_keep(each, pairs[each].item, policy, features))
        elif strangers:
            reason = "{} has other versions, and this one cannot be put among them."
            actions.append(Refuse(each, reason))
        else:  # The destination has only later versions, as when its directory keeps few.
            actions.append(Skip(each))
    if missing and in_the_way and missing[0].item.live and policy.clash is Clash.OVERWRITE:
        actions.append(Write(missing[0], IfExists.SUPERSEDE, 0, in_the_way))
        missing = missing[1:]
    return actions + _append(missing, target, IfExists.NEW_VERSION)


def _pair(source: Sequence[Version], there: list[Version]) -> dict[Version, Version]:
    """Match versions that are the same, in order. The newest can match only the newest."""
    pairs = {source[-1]: there[-1]} if _same(source[-1], there[-1]) else {}
    rest = there[:-1] if pairs else there
    for each in source[:-1]:
        if match := next((other for other in rest if _same(each, other)), None):
            pairs[each], rest = match, rest[rest.index(match) + 1 :]
    # An interrupted copy leaves the source's first versions as the destination's last.
    for overlap in range(min(len(source), len(there)), max(len(pairs) - 1, 0), -1):
        if all(map(_same, source, there[-overlap:])):
            return dict(zip(source, there[-overlap:], strict=False))
    return pairs


def _objection(new: Item, old: Item | None, policy: Policy) -> str | None:
    """Return why the policy will not resolve a clash, or None. `old` is a newest that differs."""
    if old and old.kind is Kind.DIRECTORY and new.live:
        return "{} is a directory; move it out of the way."
    if policy.clash is Clash.OVERWRITE:
        return _PROTECTED if old and old.metadata.protected else None
    files = new.kind is Kind.FILE and (not old or old.kind is Kind.FILE)
    if policy.clash is Clash.NEW_VERSION:
        return None if files else "{} exists and is different, and only files have versions."
    return _DIFFERENT


def _by_number(
    source: Sequence[Version],
    target: Sequence[Version],
    policy: Policy,
    features: Features,
    keep_versions: int,
) -> list[Action]:
    """Plan for versions that came with numbers. No older number ever becomes the newest."""
    held = {each.item.version: each for each in target if not each.item.transient}
    live = [each for each in target if each.item.live]
    actions: list[Action] = []
    for each in source:
        number = each.item.version
        found = number in held and held[number].item.live and _same(each, held[number])
        if policy.from_versions and not each.item.numbered and not found:
            # It means the newest; its number is a guess.
            number = max(number, live[-1].item.version if live else max(held) + 1)
        old, which = held.get(number), f"Version {number} of "
        later = (v for v in live if v.item.version > number and each is source[-1])
        if not old:
            actions.append(Write(each, IfExists.NEW_VERSION, number))
        elif old.item.deleted:
            actions.append(Refuse(each, which + "{} is soft-deleted; undelete it, or expunge it."))
        elif _same(each, old):
            actions.append(_keep(each, old.item, policy, features))
        elif reason := _objection(each.item, old.item, policy):
            actions.append(Refuse(each, which + reason))
        elif policy.clash is Clash.OVERWRITE:
            actions.append(Write(each, IfExists.SUPERSEDE, number, old.item))
        elif corrected := next((other for other in later if _same(each, other)), None):
            actions.append(_keep(each, corrected.item, policy, features))
        elif old is live[-1] and each is source[-1]:
            actions.append(Write(each, IfExists.NEW_VERSION))
        else:
            reason = "{} is different, and is not the newest; only --overwrite can correct it."
            actions.append(Refuse(each, which + reason))
    theirs = {each.item.version for each in live}
    added = {each.number for each in actions if isinstance(each, Write) and each.number} - theirs
    if keep_versions and added and policy.clash is not Clash.OVERWRITE:
        ours = {each.item.version for each in source}
        if dropped := set(sorted(theirs | added)[:-keep_versions]) & (theirs - ours):
            reason = (
                f"Version {min(dropped)} of {{}} would be dropped, since its directory keeps only "
                f"{keep_versions}; --overwrite allows that."
            )
            return [Refuse(each, reason) for each in source]
    return actions


def _append(source: Sequence[Version], target: Sequence[Version], first: IfExists) -> list[Action]:
    """Write versions after the target's. They keep their numbers if those are all higher."""
    free = not source or all(source[0].item.version > each.item.version for each in target)
    return [
        Write(each, IfExists.NEW_VERSION if at else first, max(each.item.version, 0) * free)
        for at, each in enumerate(source)
    ]


def _newest_first(
    source: Sequence[Version], target: Sequence[Version], keep_versions: int
) -> list[Action]:
    """Write a vacant name's versions from the newest, and only as many as its directory keeps."""
    number = max((each.item.version for each in target if not each.item.transient), default=0)
    numbers = [number := max(number + 1, each.item.version) for each in source]
    return [
        Skip(each)
        if 0 < keep_versions <= age
        else Write(each, IfExists.NEW_VERSION if age else IfExists.ERROR, numbers[-1 - age])
        for age, each in enumerate(reversed(source))
    ]


def _keep(source: Version, target: Item, policy: Policy, features: Features) -> Action:
    fields = differences(source, target, features)
    if not policy.exact and "archive" in fields and target.metadata.archive:
        fields.remove("archive")  # A copy never takes that mark away.
    # Where writing and describing are two steps, an interrupted copy may have done only one.
    wanted = policy.clash is Clash.OVERWRITE or features.describes_later
    # A server may take a change to a link as meant for what the link leads to.
    if fields and wanted and (target.kind is Kind.FILE or features.local):
        return SetMetadata(source, target, fields)
    return Keep(source, target, fields)


def _same(one: Version, other: Version) -> bool:
    a, b = one.item, other.item
    alike = (a.kind, a.deleted, a.transient) == (b.kind, b.deleted, b.transient)
    return alike and one.content is not None and one.content == other.content
