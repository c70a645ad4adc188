"""The SSH host keys, kept in the store. Ed25519's is made at the start, the others on demand."""

import asyncio
from collections.abc import Sequence

import asyncssh
import structlog

from backends.errors import NoRoom, ReadOnly
from protocols.site import Service

log = structlog.get_logger()

ED25519 = b"ssh-ed25519"
_TYPES = {
    ED25519: "ssh-ed25519",
    b"ecdsa-sha2-nistp256": "ecdsa-sha2-nistp256",
    b"rsa-sha2-512": "ssh-rsa",
    b"rsa-sha2-256": "ssh-rsa",
}
_SETTINGS = {
    "ssh-ed25519": "sftp.host-key",
    "ecdsa-sha2-nistp256": "sftp.host-key.ecdsa",
    "ssh-rsa": "sftp.host-key.rsa",
}
_RSA_BITS = 3072


def algorithms_to_offer(known: Sequence[bytes], version: bytes) -> list[bytes]:
    """Return the host key algorithms to offer a client that supports those in `known`.

    The client chooses. OpenSSH prefers the key that it has seen here before, but rclone, for one,
    would choose ECDSA, and then report a mismatch with the Ed25519 key that it has on file.
    """
    return [ED25519] if ED25519 in known and b"OpenSSH" not in version else list(_TYPES)


class HostKeys(Service):
    """The service that loads each host key from the store, or generates and saves it."""

    async def start(self) -> None:
        self._keys: dict[str, asyncio.Task[asyncssh.SSHKey]] = {}
        for kind, setting in _SETTINGS.items():
            if kind == _TYPES[ED25519] or await self.site.store.setting(setting):
                await self._of_type(kind)

    async def stop(self) -> None:
        await asyncio.gather(*self._keys.values(), return_exceptions=True)

    async def key(self, algorithm: bytes) -> asyncssh.SSHKey:
        return await self._of_type(_TYPES[algorithm])

    async def _of_type(self, kind: str) -> asyncssh.SSHKey:
        """Return the key. Callers share one loading task, which outlives a cancelled caller."""
        loading = self._keys.get(kind)
        if not loading or (loading.done() and loading.exception()):
            loading = self._keys[kind] = asyncio.create_task(self._load(kind))
        return await asyncio.shield(loading)

    async def _load(self, kind: str) -> asyncssh.SSHKey:
        store = self.site.store
        if stored := await store.setting(_SETTINGS[kind]):
            # The key is our own, and checksummed. Testing its primes would slow every start.
            key = asyncssh.import_private_key(stored, unsafe_skip_rsa_key_validation=True)
        else:
            key = await asyncio.to_thread(_generate, kind)
            try:
                await store.set_setting(_SETTINGS[kind], key.export_private_key())
            except (NoRoom, ReadOnly) as error:  # People must still be able to copy files out.
                log.warning("the sftp host key will change at the next start", cause=str(error))
        log.info("sftp host key", type=kind, fingerprint=key.get_fingerprint())
        return key


def _generate(kind: str) -> asyncssh.SSHKey:
    if kind == "ssh-rsa":
        return asyncssh.generate_private_key(kind, key_size=_RSA_BITS)
    return asyncssh.generate_private_key(kind)
