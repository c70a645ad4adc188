"""A faster chacha20-poly1305, OpenSSH's preferred cipher (its PROTOCOL.chacha20poly1305)."""

from asyncssh.crypto import ChachaCipher
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.poly1305 import Poly1305

_FIRST_BLOCK = bytes(8)
_BLOCK = bytes(64)
_KEY = 32


class FastChacha(ChachaCipher):
    """Reuses two cipher contexts, changing the nonce. asyncssh sets up three for each packet."""

    def __init__(self, original: ChachaCipher) -> None:
        self._headers, self._payloads = (
            Cipher(ChaCha20(key, bytes(16)), mode=None).encryptor()
            for key in (original._adkey, original._key)
        )

    def encrypt_and_sign(self, header: bytes, data: bytes, nonce: bytes) -> tuple[bytes, bytes]:
        tag_key = self._begin(nonce)
        packet = self.decrypt_header(header, nonce) + self._payloads.update(data)
        return packet, Poly1305.generate_tag(tag_key, packet)

    def decrypt_header(self, header: bytes, nonce: bytes) -> bytes:
        """In a stream cipher this encrypts as well."""
        self._headers.reset_nonce(_FIRST_BLOCK + nonce)
        return self._headers.update(header)

    def verify_and_decrypt(
        self, header: bytes, data: bytes, nonce: bytes, tag: bytes
    ) -> bytes | None:
        try:
            Poly1305.verify_tag(self._begin(nonce), header + data, tag)
        except InvalidSignature:
            return None
        return self._payloads.update(data)

    def _begin(self, nonce: bytes) -> bytes:
        """Start a packet, and return its Poly1305 key, from the key stream's first block."""
        self._payloads.reset_nonce(_FIRST_BLOCK + nonce)
        return self._payloads.update(_BLOCK)[:_KEY]
