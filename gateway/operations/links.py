"""Makes the links within a copied tree follow their targets, wherever those have been put."""

import posixpath
from dataclasses import replace

from backends.model import Kind
from gateway.locations.base import Place
from gateway.locations.model import Item, Path, latest, resolve
from gateway.operations.transfer import FileJob


class LinkTargets:
    """Notes each name that a copy changes, so that the links can be made last."""

    def __init__(self) -> None:
        self._renamed: dict[Path, str] = {}
        self._renumbered: dict[Path, str | None] = {}
        """Files that have gained or lost a number. No link can lead to an older version: None."""

    def note(self, job: FileJob) -> None:
        item, name = latest(job.versions), job.path[-1]
        if not item.origin and name != item.name:
            self._renamed[item.path] = name
        elif item.origin and item.version >= 0:
            self._renumbered |= {each.stored.path: None for each in job.versions}
            self._renumbered[item.origin.path] = name

    def retargeted(self, link: Item, job: FileJob, source: Place, target: Place) -> Item:
        """Return one of a job's versions as it should be in the copy of `source` at `target`."""
        aim, depth = resolve(link.path[:-1], link.target), len(source.path)
        if link.kind is not Kind.LINK or not source.location.same(aim[:depth], source.path):
            return link
        aim = (*source.path, *aim[depth:])
        names = tuple(self._renamed.get(aim[: at + 1], aim[at]) for at in range(depth, len(aim)))
        if name := self._renumbered.get(aim):
            names = (*names[:-1], name)
        elif aim in self._renumbered:
            job.lost.append("link_target")
        still_leads = not link.target.startswith("/") or source.location.is_also(target.location)
        if names == aim[depth:] and still_leads:
            return link
        absolute = "/" + "/".join((*target.path, *names))
        relative = posixpath.relpath(absolute, "/" + "/".join(job.path[:-1]))
        return replace(link, target=relative, origin=link.stored)
