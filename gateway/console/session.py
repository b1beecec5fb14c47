"""Console sessions. The cookie is signed and holds no key, so signing in works on any instance and with no store."""

import hmac
import re
import secrets
import time

from gateway.api.auth import Keyring
from gateway.settings.schema import ApiKey

LIFETIME = 8 * 3600
_COOKIE = re.compile(r"(([0-9]{1,12})\.[0-9a-f]{32})\.([0-9a-f]{64})")


class Sessions:
    def __init__(self, signing_key: bytes, keyring: Keyring) -> None:
        self._signing_key, self._keyring = signing_key, keyring

    def open(self, key: ApiKey) -> str:
        ticket = f"{int(time.time()) + LIFETIME}.{secrets.token_hex(16)}"
        return f"{ticket}.{self._sign('session', ticket, key.key)}"

    def key_of(self, cookie: str) -> ApiKey | None:
        """The signature covers the API key, so changing or removing a key ends its sessions."""
        parts = _COOKIE.fullmatch(cookie)
        if parts and int(parts[2]) > time.time():
            for key in self._keyring:
                if hmac.compare_digest(parts[3], self._sign("session", parts[1], key.key)):
                    return key
        return None

    def csrf_token(self, cookie: str) -> str:
        return self._sign("csrf", cookie)

    def csrf_matches(self, cookie: str, token: str) -> bool:
        return bool(cookie) and hmac.compare_digest(self.csrf_token(cookie).encode(), token.encode(errors="replace"))

    def _sign(self, *parts: str) -> str:
        return hmac.digest(self._signing_key, ascii(parts).encode(), "sha256").hex()
