"""SFTP beside OpenSSH's server, with OpenSSH's client at both."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path

from benchmarks.clients.sftp import Sftp, make_key, sftp_session
from benchmarks.installation import USER, Installation
from benchmarks.peers.sshd import sshd_peer
from benchmarks.report import Line, rate, size
from benchmarks.rig import KIB, MIB, Rig, timed, verify

Files = Mapping[str, bytes]
Read = Callable[[str], Iterable[memoryview]]


def large(rig: Rig) -> Iterator[Line]:
    return _compare(rig, size(len(rig.bulk)), {"BULK": rig.bulk}, len(rig.bulk) / MIB, "MiB/s", 1)


def small(rig: Rig) -> Iterator[Line]:
    files = {f"f{number}": rig.random.randbytes(2 * KIB) for number in range(rig.scale.small_files)}
    return _compare(rig, "2 KiB files", files, len(files), "files/s", 0.7)


def _compare(
    rig: Rig, what: str, files: Files, amount: float, unit: str, at_least: float
) -> Iterator[Line]:
    if not (shutil.which("sftp") and shutil.which("ssh-keygen")):
        rig.notices.append("SFTP is left out. OpenSSH's client is not installed.")
        return
    (sent := rig.scratch / "sent").mkdir()
    for name, content in files.items():
        (sent / name).write_bytes(content)
    public = make_key(key := rig.scratch / "key")
    with (
        Installation(
            rig.scratch / "gateway", rig.pid_file, public_keys=[public]
        ).serve() as gateway,
        gateway.nfile() as nfile,
        sftp_session(gateway.ports["sftp"], USER, key, rig.scratch / "client.log") as ours,
        sshd_peer(rig.scratch / "sshd", key, rig.notices.append) as sshd,
    ):
        servers: dict[str, tuple[Sftp, Read]] = {"the gateway": (ours, nfile.read)}
        if sshd:
            servers["sshd"] = sshd.client, partial(_read, sshd.root)
        trials = {}
        for name, (client, stored) in servers.items():
            client.run("mkdir old", "put sent/* old")
            trials[f"read {name}"] = partial(_get, client, rig.scratch / "got", files)
            trials[f"durable write {name}"] = partial(_put, client, stored, files)
        speeds = {name: amount / median for name, median in rig.alternate(trials).items()}
    ciphers = " and ".join(f"{client.cipher} with {name}" for name, (client, _) in servers.items())
    rig.notices.append(f"`sftp` chose {ciphers}.")
    for work in "read", "durable write":
        own, theirs = (
            speeds[f"{work} the gateway"],
            {"sshd": speeds[f"{work} sshd"]} if sshd else {},
        )
        yield rate(f"SFTP {work} of {what}", unit, own, theirs, at_least, "sshd")


def _get(client: Sftp, directory: Path, files: Files) -> float:
    directory.mkdir()
    seconds, _ = timed(lambda: client.run(f"get old/* {directory.name}"))
    for name, content in files.items():
        verify(_read(directory, name), content)
    shutil.rmtree(directory)
    return seconds


def _put(client: Sftp, stored: Read, files: Files) -> float:
    """With `-f`, each file is flushed by fsync@openssh.com before it is closed."""
    client.run("mkdir new")
    seconds, _ = timed(lambda: client.run("put -f sent/* new"))
    for name, content in files.items():
        verify(stored(f"new/{name}"), content)
    client.run("rm new/*", "rmdir new")
    return seconds


def _read(directory: Path, name: str) -> Iterator[memoryview]:
    with (directory / name).open("rb") as file:
        while piece := file.read(MIB):
            yield memoryview(piece)
