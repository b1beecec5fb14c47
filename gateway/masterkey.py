"""The keys that come from GATEWAY_MASTER_KEY: one for each purpose, so that none can stand in for another."""

import base64
import contextlib
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF


class WrongMasterKey(Exception):
    def __init__(self) -> None:
        super().__init__("a stored secret was encrypted under another GATEWAY_MASTER_KEY")


class MasterKey:
    """It seals under `key`, and opens under `previous` too."""

    def __init__(self, key: bytes, previous: bytes | None = None) -> None:
        self._ciphers = [AESGCM(_derive(one, "secrets")) for one in (key, previous) if one]
        self.proof_key = Ed25519PrivateKey.from_private_bytes(_derive(key, "proofs"))
        self.session_key = _derive(key, "sessions")

    def seal(self, secret: str, owner: str) -> str:
        return "v1." + base64.b64encode(self.seal_bytes(secret.encode(), owner)).decode()

    def unseal(self, sealed: str, owner: str) -> str:
        try:
            raw = base64.b64decode(sealed.removeprefix("v1."))
        except ValueError:
            raise WrongMasterKey from None
        return self.unseal_bytes(raw, owner).decode()

    def seal_bytes(self, content: bytes, owner: str) -> bytes:
        """`owner` is bound in, so what is sealed is of no use on another record."""
        nonce = os.urandom(12)
        return nonce + self._ciphers[0].encrypt(nonce, content, owner.encode())

    def unseal_bytes(self, sealed: bytes, owner: str) -> bytes:
        for cipher in self._ciphers:
            with contextlib.suppress(InvalidTag, ValueError):
                return cipher.decrypt(sealed[:12], sealed[12:], owner.encode())
        raise WrongMasterKey


def _derive(key: bytes, purpose: str) -> bytes:
    return HKDF(hashes.SHA256(), 32, salt=None, info=f"custody-gateway/v1/{purpose}".encode()).derive(key)
