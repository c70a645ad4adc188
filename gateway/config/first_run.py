"""The configuration that `fsgate serve` writes when there is none."""

import os
import secrets
import socket
import string
from contextlib import ExitStack
from pathlib import Path

USER = "alice"

_PORTS = {
    "filestore1977": 1977,
    "filestore1983": 1983,
    "filestore1988": 1988,
    "smfs": 1025,
    "nfile": 1037,
    "chaosnet": 42043,
    "sftp": 2222,
    "web": 8037,
}
_TEMPLATE = string.Template("""\
# Paths are relative to this file. Send the gateway SIGHUP to make it read this again.
store:
  backend: {type: image, path: store.img, size: 4GiB}   # it grows as it is used
  sync: always
  scrub: 30d   # how often to read everything in the background, to find damage early
  snapshots: {hourly: 24, daily: 14, weekly: 8}   # so that `fsgate snapshot` can undo a mistake
timezone: UTC
audit: {path: audit.jsonl}   # who logged on, and who changed what

users:
  $user:
    # These are the first passwords. Change them with `fsgate user passwd`.
    password: "$password"
    filestore_password: "$filestore_password"   # the Edinburgh dialects allow six characters
    privileges: [admin]
    acts_for: [ucsb]   # so that she can write SMFS's directory
  ucsb: {quota: 100MiB}   # SMFS has no logon: whoever reaches its port acts as this user

# Only this machine can reach 127.0.0.1. All but SFTP send passwords in cleartext.
listeners:
  - {protocol: filestore-1977, tcp: "127.0.0.1:$filestore1977"}
  - {protocol: filestore-1983, tcp: "127.0.0.1:$filestore1983"}
  - {protocol: filestore-1988, tcp: "127.0.0.1:$filestore1988"}
  - {protocol: smfs, tcp: "127.0.0.1:$smfs", user: ucsb, directory: /ucsb}
  - {protocol: nfile, tcp: "127.0.0.1:$nfile"}
  - {protocol: nfile, chaos: NFILE}
  - {protocol: qfile, chaos: FILE, replace: new-version}   # a save keeps the old version
  - {protocol: sftp, tcp: "127.0.0.1:$sftp", case: exact}
web: {tcp: "127.0.0.1:$web"}

# An emulated ITS or Lisp machine sends its Chaosnet packets to this UDP port.
chaosnet:
  address: "3060"   # in octal; choose one on that machine's subnet, such as 177001 for ITS
  name: FSGATE
  udp: "127.0.0.1:$chaosnet"
""")
_LETTERS = "abcdefghjkmnpqrstuvwxyz"
_CHARACTERS = _LETTERS + "23456789"
"""For passwords. Characters that look alike, such as l and 1, are left out."""


def write_first_config(path: Path) -> None:
    """Write the file, readable only by its owner. Use a free port where the usual one is taken."""
    text = _TEMPLATE.substitute(
        _free_ports(),
        user=USER,
        password=_password(16),
        filestore_password=_password(6),
    )
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def _password(length: int) -> str:
    rest = "".join(secrets.choice(_CHARACTERS) for _ in range(length - 1))
    return secrets.choice(_LETTERS) + rest


def _free_ports() -> dict[str, int]:
    ports = {}
    with ExitStack() as held:
        for name, usual in _PORTS.items():
            bound = _udp_socket if name == "chaosnet" else socket.create_server
            try:
                probe = bound(("127.0.0.1", usual))
            except OSError:
                probe = bound(("127.0.0.1", 0))
            ports[name] = held.enter_context(probe).getsockname()[1]
    return ports


def _udp_socket(address: tuple[str, int]) -> socket.socket:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(address)
        return probe.dup()
