"""The keys that come from GATEWAY_MASTER_KEY: one for each purpose, so that none can stand in for another."""

import base64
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
    def __init__(self, key: bytes) -> None:
        def derive(purpose: str) -> bytes:
            return HKDF(hashes.SHA256(), 32, salt=None, info=f"custody-gateway/v1/{purpose}".encode()).derive(key)

        self._cipher = AESGCM(derive("secrets"))
        self.proof_key = Ed25519PrivateKey.from_private_bytes(derive("proofs"))
        self.session_key = derive("sessions")

    def seal(self, secret: str, owner: str) -> str:
        """`owner` is bound in, so a sealed secret is of no use on another record."""
        nonce = os.urandom(12)
        return "v1." + base64.b64encode(nonce + self._cipher.encrypt(nonce, secret.encode(), owner.encode())).decode()

    def unseal(self, sealed: str, owner: str) -> str:
        raw = base64.b64decode(sealed.removeprefix("v1."))
        try:
            return self._cipher.decrypt(raw[:12], raw[12:], owner.encode()).decode()
        except InvalidTag:
            raise WrongMasterKey from None
