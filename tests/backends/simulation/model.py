"""The model of a home: a dict from (name, version) to `File`. Functions return new dicts."""

from typing import NamedTuple

from backends import IfExists, Removal


class File(NamedTuple):
    data: bytes
    properties: dict
    deleted: bool = False

    def __repr__(self):
        size = sum(map(len, self.properties.values()))
        return (
            f"<{len(self.data)} bytes {self.data[:4].hex()}, {size} in properties, {self.deleted}>"
        )


def versions(home, name):
    return sorted(version for each, version in home if each == name)


def newest(home, name):
    """The key of the newest version that has not been deleted, or None."""
    live = [version for version in versions(home, name) if not home[name, version].deleted]
    return (name, live[-1]) if live else None


def written(home, name, data, how):
    old = newest(home, name)
    new = File(data, home[old].properties if old else {})
    if old and how is IfExists.SUPERSEDE:
        return home | {old: new}
    if old and how is IfExists.SOFT_DELETE:
        home = changed(home, old, deleted=True)
    return home | {(name, max(versions(home, name), default=0) + 1): new}


def changed(home, key, **fields):
    return home | {key: home[key]._replace(**fields)}


def patched(data, offset, patch):
    return data[:offset].ljust(offset, b"\0") + patch + data[offset + len(patch) :]


def removed(home, key, how):
    if how is Removal.SOFT:
        return changed(home, key, deleted=True)
    rest = {each: file for each, file in home.items() if each != key}
    if how is Removal.NAME:
        rest |= {each: rest[each]._replace(deleted=True) for each in rest if each[0] == key[0]}
    return rest


def renamed(home, old, new):
    """`new` is a name that nothing has."""
    return {(new if name == old else name, version): f for (name, version), f in home.items()}


def blocks(home):
    """The 512-byte blocks that its content counts for."""
    return sum(-(-len(file.data) // 512) for file in home.values())


def contents(home):
    """Each live version's name and data, whatever its number."""
    return {(name, file.data) for (name, _), file in home.items() if not file.deleted}


def property_text(home):
    return sum(len(text) for file in home.values() for text in file.properties.values())


async def observed(store, owner):
    """Read a home from the store, in the model's form."""
    admin, home = store.administrator(), {}
    async for entry in admin.list(f"/{owner}", versions=True, deleted=True):
        data = await admin.read_file(entry.ref)
        home[entry.name, entry.version] = File(data, dict(entry.header.properties), entry.deleted)
    return home


def differences(found, wanted):
    keys = sorted(key for key in found.keys() | wanted.keys() if found.get(key) != wanted.get(key))
    return [f"{key}: found {found.get(key)}, wanted {wanted.get(key)}" for key in keys[:5]]
