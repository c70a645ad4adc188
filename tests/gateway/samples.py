"""Sample files for copy tests, and functions that read back what a copy made."""

from urllib.parse import unquote

from backends import Access, Attributes, DataKind, Flag, Grant, IfExists, Right

MOON = -14_182_940 * 10**9
"""20 July 1969, 20:17:40 UTC."""
AWKWARD = [
    "quarterly-report-1987.txt",
    "quarterly-report-1988.txt",
    "Makefile",
    "makefile",
    "a:b",
    "a;1",
    "a,b",
    "a>b",
    "a*b",
    "$HOME.txt",
    "1st",
    "café",
    "two\nlines",
    "DIRECTORY",
    "trailing ",
    "100%25.lisp.2",
    "n" * 200,
]


def write_tree(directory, files):
    """Make a tree on the host from relative paths and their contents."""
    for name, data in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(data)
    return directory


def read_tree(directory):
    """Return the content of each file under a host directory, by relative path."""
    files = (path for path in directory.rglob("*") if path.is_file() and not path.is_symlink())
    return {str(path.relative_to(directory)): path.read_bytes() for path in files}


async def names_in(admin, directory):
    return [entry.name async for entry in admin.list(directory, transient=True)]


async def history(admin, path):
    return [await admin.read_file(entry.ref) for entry in reversed(await admin.versions(path))]


async def write_versions(admin, path, *contents):
    for data in contents:
        await admin.write_file(path, data, IfExists.NEW_VERSION)


async def write_unusual_file(gateway, path):
    """Write a file of 36 bits with unusual attributes, and return its header."""
    staff = Grant(gateway.store.accounts.token_of("staff"), Right.DENY | Right.READ)
    attributes = Attributes(
        modified=MOON,
        created=MOON - 1,
        author="armstrong",
        data_kind=DataKind.BINARY,
        byte_size=12,
        access=Access(world=Right.READ, groups=(staff,)),
        flags=Flag.ARCHIVE,
        properties={"MISSION": "11"},
    )
    async with await gateway.store.administrator().create(path, attributes=attributes) as writer:
        await writer.write(b"\x12\x34\x56\x78\x90")
        await writer.set_bits(36)
    return writer.entry.header


def last_name(location):
    return unquote(location.rpartition("/")[2])


def by_source(report):
    return {each["source"].rpartition("/")[2]: each for each in report["files"]}
