"""The nightly job: the commands of its unit, run with real restic on a local repository."""

import asyncio
import hashlib
import json
import os
import shlex
import shutil
import subprocess
from base64 import b64encode

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.poly1305 import Poly1305

from gateway import Gateway
from tests.gateway.running import CONFIG, FSGATE, environment
from tests.manual import ROOT, blocks

PASSWORD = "a long phrase"
LETTER = b"Dear Sir, " * 2000


def has_restic():
    usage = shutil.which("restic") and subprocess.check_output(["restic", "backup", "--help"])
    return b"--stdin-from-command" in (usage or b"")


pytestmark = pytest.mark.skipif(not has_restic(), reason="restic 0.17 or later is not on PATH")


def make_repository(path):
    """As `restic init` does, but that makes a key which costs every command half a second."""
    salt = bytes(64)
    key = hashlib.scrypt(PASSWORD.encode(), salt=salt, n=2, r=1, p=1)
    secret, k, r = key[:32], key[32:48], key[48:]

    def sealed(value):
        nonce, plain = os.urandom(16), json.dumps(value).encode()
        text = Cipher(algorithms.AES(secret), modes.CTR(nonce)).encryptor().update(plain)
        mask = Cipher(algorithms.AES(k), modes.ECB()).encryptor().update(nonce)
        return nonce + text + Poly1305.generate_tag(r + mask, text)

    def spelt(data):
        return b64encode(data).decode()

    master = sealed({"encrypt": spelt(secret), "mac": {"k": spelt(k), "r": spelt(r)}})
    kdf = {"kdf": "scrypt", "N": 2, "r": 1, "p": 1, "salt": spelt(salt)}
    key_file = json.dumps(kdf | {"data": spelt(master)}).encode()
    for folder in "data", "index", "keys", "locks", "snapshots":
        (path / folder).mkdir(parents=True)
    (path / "keys" / hashlib.sha256(key_file).hexdigest()).write_bytes(key_file)
    config = {"version": 2, "id": "0" * 64, "chunker_polynomial": "25b468838dcb75"}
    (path / "config").write_bytes(sealed(config))


class Machine:
    """An installation beneath `root`, with the part of systemd that runs a oneshot service."""

    def __init__(self, root):
        self.root, self.repository = root, root / "repository"
        self.etc, self.state = root / "etc/fsgate", root / "var/lib/fsgate"
        unit = (ROOT / "config/fsgate-backup.service").read_text().replace("\\\n", " ")
        lines = [line.partition("=") for line in self.moved(unit).splitlines()]
        self.steps = [shlex.split(value) for key, _, value in lines if key == "ExecStart"]
        (settings,) = [value.split() for key, _, value in lines if key == "Environment"]
        self.env = environment(RESTIC_REPOSITORY=str(self.repository), RESTIC_PASSWORD=PASSWORD)
        self.env |= dict(setting.split("=") for setting in settings)
        make_repository(self.repository)

    def moved(self, text):
        for top in "/etc/", "/var/":
            text = text.replace(top, f"{self.root}{top}")
        return text.replace("/opt/fsgate/bin/fsgate", shlex.join(FSGATE))

    def run(self, *words, **options):
        return subprocess.run(words, env=self.env, capture_output=True, **options)

    async def night(self):
        """Run the steps, and return the first that fails, or None."""
        for step in self.steps:
            if (result := await asyncio.to_thread(self.run, *step)).returncode:
                return result
        return None

    def old_snapshots(self):
        """Leave four of the store from one day, of which a pruning must remove some."""
        for hour in range(4):
            restic = "restic", "backup", "--time", f"2020-01-01 0{hour}:00:00", "--tag"
            stream = "--stdin", "--stdin-filename", "store.img"
            self.run(*restic, "store", *stream, input=b"old", check=True)

    def snapshots(self):
        listed = json.loads(self.run("restic", "snapshots", "--json", check=True).stdout)
        return [(each["tags"][0], each["time"].startswith("2020")) for each in listed]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.fixture
def config_file(machine):
    for folder in machine.etc, machine.state:
        folder.mkdir(parents=True)
    paths = "control: /var/lib/fsgate/c.sock\naudit: {path: /var/lib/fsgate/audit.jsonl}\n"
    text = CONFIG.replace("store.img", "/var/lib/fsgate/store.img") + paths
    (path := machine.etc / "fsgate.yaml").write_text(machine.moved(text))
    (machine.etc / "passwords").write_text("CURATOR_PASSWORD=tiger\n")
    (machine.state / "audit.jsonl.1").write_text("{}\n")
    return path


@pytest.fixture
async def image(machine, fsgate, tmp_path):
    (tmp_path / "letter").write_bytes(LETTER)
    await fsgate("copy", tmp_path / "letter", "store:/alice/letter")
    return machine.state / "store.img"


async def backup_status(fsgate):
    return json.loads((await fsgate("status", "--json")).stdout)["backup"]


async def test_a_night_and_the_manuals_recovery(machine, image, config_file, fsgate):
    machine.old_snapshots()
    async with Gateway(config_file):
        assert await machine.night() is None
        assert "to a confirmed stream\n" in (await fsgate("status")).stdout
    kept = machine.snapshots()
    assert kept[-2:] == [("store", False), ("files", False)] and len(kept) < 6

    shutil.rmtree(machine.etc)
    shutil.rmtree(machine.state)
    lines = "".join(blocks("backup.md", "sh")).splitlines()
    recovery = [line for line in lines if line.startswith("restic restore") or "--from -" in line]
    assert len(recovery) == 3
    script = ['fsgate() { /opt/fsgate/bin/fsgate "$@"; }', *recovery]
    machine.run("bash", "-eo", "pipefail", "-c", machine.moved("\n".join(script)), check=True)
    assert sorted(os.listdir(machine.etc)) == ["fsgate.yaml", "passwords"]
    assert sorted(os.listdir(machine.state)) == ["audit.jsonl", "audit.jsonl.1", "store.img"]
    async with Gateway(config_file) as gateway:
        alice = await gateway.store.logon("alice", "shrdlu")
        assert await alice.read_file("/alice/letter") == LETTER


async def test_a_damaged_store_is_no_snapshot_and_prunes_nothing(machine, image, fsgate):
    machine.old_snapshots()
    image.write_bytes(image.read_bytes().replace(b"Dear Sir", b"Dear Sin", 1))
    assert b"damaged" in (await machine.night()).stderr
    assert machine.snapshots() == [("store", True)] * 4
    assert await backup_status(fsgate) == {"succeeded": None, "file": None, "unconfirmed": None}


async def test_a_stream_that_restic_then_fails_to_store_is_no_success(machine, image, fsgate):
    (machine.repository / "snapshots").rmdir()
    (machine.repository / "snapshots").symlink_to("nowhere/at/all")
    assert "--stdin-from-command" in (await machine.night()).args
    found = await backup_status(fsgate)
    assert found["unconfirmed"] and not found["succeeded"]
