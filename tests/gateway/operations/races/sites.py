"""A directory at each kind of location, with a second writer's own way in to its files."""

import asyncio
import os
import shutil
import tarfile
import zipfile
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import UTC

from bitarray import bitarray
from bitarray.util import int2ba

from backends import Attributes, IfExists, Kind, Ref, Removal
from backends.errors import NotFound
from gateway import Gateway
from gateway.locations.archives import open_archive
from gateway.locations.base import Place
from gateway.locations.host import Host, host_path
from gateway.locations.servers import its_files
from gateway.locations.servers.chaosnet import Chaosnet
from gateway.locations.servers.edinburgh import Filestore, Filestore1988
from gateway.locations.servers.nfile import Nfile
from gateway.locations.servers.smfs import Smfs
from gateway.locations.store import StoreLocation
from gateway.locations.url import parse_url
from protocols.transports.chaosnet.options import ChaosnetOptions
from tests.gateway.locations.its import File, Its, text
from tests.gateway.running import in_memory
from tests.protocols.transports.chaosnet import rig

FLAT = ["1977", "1983", "smfs"]
KINDS = ["store", "host", "nfile", "lmfs", "qfile", "1988", *FLAT, "its", "tar", "zip"]
DATE = 10**18
"""Every file has this date, so that no listing shows a save."""
LISTENERS = {
    **{year: {"protocol": f"filestore-{year}"} for year in ("1977", "1983", "1988")},
    "nfile": {"protocol": "nfile"},
    "lmfs": {"protocol": "nfile", "syntax": "lmfs"},
    **{user: {"protocol": "smfs", "user": user} for user in ("alice", "bob")},
}


class World:
    """A gateway with every listener, an ITS, and the Chaosnet host that the engine calls from."""

    def __init__(self, gateway, its, chaosnet, directory):
        self.gateway, self.its, self.chaosnet, self.directory = gateway, its, chaosnet, directory

    @classmethod
    @asynccontextmanager
    async def running(cls, directory):
        listeners = [each | {"tcp": "127.0.0.1:0"} for each in LISTENERS.values()]
        config = in_memory(
            users={user: {"password": "shrdlu"} for user in ("alice", "bob")},
            listeners=[*listeners, {"protocol": "qfile", "chaos": "FILE"}],
            chaosnet=rig.SECTION,
        )
        async with AsyncExitStack() as stack:
            gateway = await stack.enter_async_context(Gateway(config))
            its_host = await stack.enter_async_context(rig.running(address="3070"))
            stack.push_async_callback((its := Its(its_host)).stop)
            peers = {
                "GATEWAY": {"address": "3060", "udp": str(gateway.chaosnet.udp)},
                "ITS": {"address": "3070", "udp": str(its_host.udp)},
            }
            own = rig.SECTION | {"address": "3050", "peers": peers}
            host = await stack.enter_async_context(rig.running(**own))
            yield cls(gateway, its, Chaosnet(host, ChaosnetOptions(**own)), directory)
            assert (await gateway.store.check()).problems == []

    async def site(self, kind, user):
        """Return an empty directory of this kind. Each user's is apart from the other's."""
        site = {"host": HostSite, "tar": ArchiveSite, "zip": ArchiveSite, "its": ItsSite}
        site = site.get(kind, StoreSite)(self, kind, user)
        await site.empty()
        return site

    async def quiet(self):
        """Wait until the servers have done all that they were asked, and seen each client go."""
        async with asyncio.timeout(60):
            while self.gateway._limiter._connections:
                await asyncio.sleep(0.0005)
        await self.its.stop()
        self.its.tasks.clear()


class Site:
    """`files` returns the content of every live version at any depth, as (name, content) pairs.

    `open` returns the directory as the engine reaches it. The rest are the second writer's acts.
    """

    def __init__(self, world, kind, user):
        self.world, self.kind, self.user = world, kind, user

    async def add_version(self, name, data):
        await self.replace(name, data)

    async def save(self, name, data):
        """Write in place, where there is such a thing."""
        await self.replace(name, data)


class StoreSite(Site):
    """A directory in the store, which the engine reaches directly or through a server."""

    def __init__(self, world, kind, user):
        super().__init__(world, kind, user)
        self.admin = world.gateway.store.administrator()
        self.path = f"/{user}" if kind in FLAT else f"/{user}/D"

    async def open(self, new):
        gateway, kind, user = self.world.gateway, self.kind, self.user
        if kind == "store":
            store = StoreLocation(gateway.store.administrator(), gateway.store.accounts)
            return Place(store, (user, "D"))
        if kind == "qfile":
            server, path = parse_url(f"qfile://{user}:shrdlu@GATEWAY{self.path}")
            return Place(await self.world.chaosnet.qfile(server, None, UTC), path)
        listener = gateway.listeners[list(LISTENERS).index(user if kind == "smfs" else kind)]
        address = listener.transport.address
        if kind == "smfs":
            return Place(Smfs(parse_url(f"smfs://{address}")[0]), ())
        server, path = parse_url(f"{listener.protocol}://{user}:shrdlu@{address}{self.path}")
        if kind.isdigit():
            return Place((Filestore1988 if kind == "1988" else Filestore)(server, UTC), path)
        await (location := Nfile(server)).connect()
        return Place(location, path)

    async def empty(self):
        for entry in await self._below(f"/{self.user}", deleted=True, transient=True):
            await self.admin.remove(entry.ref, Removal.VERSION)
        if self.kind not in FLAT:
            await self.admin.mkdir(self.path)

    async def files(self):
        return [
            (entry.name, await self.admin.read_file(entry.ref) if is_file else b"link")
            for entry in await self._below(f"/{self.user}")
            if (is_file := entry.header.kind is Kind.FILE) or entry.header.kind is Kind.LINK
        ]

    async def save(self, name, data):
        async with await self.admin.modify(self._ref(name)) as writer:
            await writer.write_at(0, data)
            await writer.amend(Attributes(modified=DATE))

    async def replace(self, name, data, how=IfExists.SUPERSEDE):
        await self.admin.write_file(self._ref(name), data, how, Attributes(modified=DATE))

    async def add_version(self, name, data):
        await self.replace(name, data, IfExists.NEW_VERSION)

    async def mkdir(self, name):
        await self.admin.mkdir(f"{self.path}/{name}")

    async def link(self, name):
        await self.admin.symlink(f"{self.path}/{name}", "NONE")

    async def rename(self, name, new_name):
        await self.admin.rename(f"{self.path}/{name}", f"{self.path}/{new_name}")

    async def remove(self, name):
        await self.admin.remove(self._ref(name))

    def _ref(self, name):
        return Ref(f"{self.path}/{name}", follow=False)

    async def _below(self, path, **hidden):
        found = []
        for entry in [each async for each in self.admin.list(path, versions=True, **hidden)]:
            if entry.header.kind is Kind.DIRECTORY and not entry.deleted:
                found += await self._below(entry.path, **hidden)
            found.append(entry)
        return found


class HostSite(Site):
    def __init__(self, world, kind, user):
        super().__init__(world, kind, user)
        self.path = world.directory / user / "D"

    async def open(self, new):
        return Place(Host(), host_path(str(self.path)))

    async def empty(self):
        shutil.rmtree(self.path.parent, ignore_errors=True)
        self.path.mkdir(parents=True)

    async def files(self):
        return [
            (file.name, b"link" if file.is_symlink() else file.read_bytes())
            for file in self.path.rglob("*")
            if not file.is_dir()
        ]

    async def save(self, name, data):
        file = self.path / name
        before = file.stat().st_ctime_ns
        while file.stat().st_ctime_ns == before:  # The kernel's clock for files has a coarse tick.
            with file.open("r+b") as opened:
                opened.write(data)
            os.utime(file, ns=(DATE, DATE))

    grow = save

    async def replace(self, name, data):
        (draft := self.world.directory / "draft").write_bytes(data)
        os.utime(draft, ns=(DATE, DATE))
        draft.replace(self.path / name)

    async def mkdir(self, name):
        (self.path / name).mkdir()

    async def link(self, name):
        (self.path / name).symlink_to("NONE")

    async def rename(self, name, new_name):
        (self.path / name).rename(self.path / new_name)

    async def remove(self, name):
        (self.path / name).unlink()


class ArchiveSite(HostSite):
    """A host directory whose file `F` is, or is to be, the archive."""

    async def open(self, new):
        file = self.path / f"F.{self.kind}"
        if not new:
            members = list(self.path.iterdir())
            with (tarfile.open if self.kind == "tar" else zipfile.ZipFile)(file, "w") as archive:
                for member in members:
                    (archive.add if self.kind == "tar" else archive.write)(member, member.name)
                    member.unlink()
        return Place(await open_archive(self.kind, str(file), new), ())

    async def files(self):
        with suppress(FileNotFoundError, tarfile.ReadError, zipfile.BadZipFile):
            if self.kind == "zip":
                with zipfile.ZipFile(self.path / "F.zip") as zipped:
                    names = (name for name in zipped.namelist() if not name.endswith("/"))
                    return [(os.path.basename(name), zipped.read(name)) for name in names]
            with tarfile.open(self.path / "F.tar") as tar:
                members = (member for member in tar if member.isfile())
                return [(os.path.basename(m.name), tar.extractfile(m).read()) for m in members]
        return await super().files()

    async def add_version(self, name, data):
        """At the destination, take the archive's own name."""
        await self.replace(f"F.{self.kind}" if self.user == "bob" else name, data)


class ItsSite(Site):
    def __init__(self, world, kind, user):
        super().__init__(world, kind, user)
        self.name = {"alice": "DB", "bob": "MOON"}[user]

    async def open(self, new):
        server, path = parse_url(f"qfile://db@ITS/{self.name}")
        return Place(await self.world.chaosnet.qfile(server, None, UTC), path)

    async def empty(self):
        self.held = self.world.its.directories[self.name] = {}

    async def files(self):
        def octets(file):
            words = sum((int2ba(word, 36) for word in file.words), bitarray())
            packing = its_files.detect_packing(words, file.characters)
            return b"link" if file.link else its_files.octets_of(words, packing, file.characters)

        return [(its_files.name_of(*names), octets(file)) for names, file in self.held.items()]

    async def replace(self, name, data):
        self.held[its_files.names_of(name)] = text(data)

    async def link(self, name):
        self.held[its_files.names_of(name)] = File(link=f"{self.name}; NONE _")

    async def rename(self, name, new_name):
        self.held[its_files.names_of(new_name)] = self._take(name)

    async def remove(self, name):
        self._take(name)

    def _take(self, name):
        if file := self.held.pop(its_files.names_of(name), None):
            return file
        raise NotFound(name)
