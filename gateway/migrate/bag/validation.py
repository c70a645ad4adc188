"""Deciding whether a directory is a sound bag."""

import logging
import os
import stat

import bagit

from gateway.migrate.errors import LocationError, explain

_MOST_SHOWN = 3


def validate(directory: str) -> set[str]:
    """Check every manifest. Return the files that they vouch for, relative to the bag."""
    if not os.path.isfile(f"{directory}/bagit.txt"):
        raise LocationError(f"{directory} is not a bag: it has no bagit.txt. Try `copy -r`.")
    _require_plain_files(directory)
    logging.getLogger("bagit").setLevel(logging.CRITICAL)
    try:
        bag = bagit.Bag(directory)
        if bag.version_info >= (1,):  # Section 2.1.3 has % written as %25, which bagit overlooks.
            bag.entries = {_unescaped(directory, n): sums for n, sums in bag.entries.items()}
            bag.normalized_manifest_names = {bagit.normalize_unicode(n): n for n in bag.entries}
        for name in bag.entries:
            if name.startswith("/") or ".." in name.split("/"):
                raise damaged(directory, f"a manifest lists {name}, which is outside it")
        bag.validate()
    except bagit.BagError as error:
        details = [str(detail) for detail in getattr(error, "details", ())]
        more = f", and {len(details) - _MOST_SHOWN} more" if details[_MOST_SHOWN:] else ""
        cause = ("; ".join(details[:_MOST_SHOWN]) + more) or str(error)
        raise damaged(directory, cause) from None
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise damaged(directory, f"a tag file cannot be read: {explain(error)}") from None
    return set(bag.entries)


def damaged(directory: str, cause: str) -> LocationError:
    return LocationError(f"The bag {directory} is damaged: {cause.rstrip('.')}.")


def _require_plain_files(directory: str) -> None:
    """A link could bring in what is outside the bag, and a pipe would never end."""

    def fail(error: OSError) -> None:
        raise error

    for parent, directories, files in os.walk(directory, onerror=fail):
        for name in (*directories, *files):
            kind = stat.S_IFMT(os.lstat(path := f"{parent}/{name}").st_mode)
            if kind not in (stat.S_IFREG, stat.S_IFDIR):
                raise damaged(directory, f"{path} is not an ordinary file")


def _unescaped(directory: str, name: str) -> str:
    if "%25" in name and not os.path.exists(f"{directory}/{name}"):
        return name.replace("%25", "%")
    return name
