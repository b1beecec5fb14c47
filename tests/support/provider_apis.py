"""Stand-ins for the providers' APIs. Each checks credentials as its provider does."""

import base64
import hashlib
import secrets
import time
from urllib.parse import parse_qs, unquote, urlsplit

import jwt
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from tests.support import calls


def pem(key):
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


class Api:
    """`statuses` maps a subject to its status. `fault`, if set, is answered in place of any well-authenticated read."""

    def __init__(self, lab):
        self.statuses, self.fault, self.reads, self.rejected = {}, None, [], 0
        self.server = lab.stand_in(self.answer)

    def answer(self, request):
        if not self.authentic(request):
            self.rejected += 1
            return 401, {"message": "Unauthorized", "code": -7}
        self.reads.append((time.monotonic(), request.path))
        if self.fault:
            return self.fault(request) if callable(self.fault) else self.fault
        subject = unquote(urlsplit(request.path).path.rpartition("/")[2])
        if subject in ("me", "transactions", "wallets"):
            return 200, {}
        return (200, self.document(subject, self.statuses[subject])) if subject in self.statuses else (404, {})

    def reads_of(self, subject):
        return [at for at, path in self.reads if path.endswith(subject)]


class RippleApi(Api):
    def __init__(self, lab, key=None):
        super().__init__(lab)
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.token, self.challenges, self.expires_in = None, set(), 14_400
        self.settings = {
            "RIPPLE_API_URL": self.server.url,
            "RIPPLE_AUTH_URL": lab.stand_in(self.log_in).url,
            "RIPPLE_API_PRIVATE_KEY": pem(self.key),
        }

    def log_in(self, request):
        form = {name: value for name, [value] in parse_qs(request.body.decode()).items()}
        public_key = serialization.load_der_public_key(base64.b64decode(form["public_key"]))
        signature, challenge = base64.b64decode(form["signature"]), form["challenge"]
        try:
            if isinstance(public_key, ed25519.Ed25519PublicKey):
                assert (signature[:4], signature[36:38]) == (b"\x30\x44\x02\x20", b"\x02\x20")
                public_key.verify(signature[4:36] + signature[38:], challenge.encode())
            else:
                public_key.verify(signature, challenge.encode(), ec.ECDSA(hashes.SHA256()))
            assert (request.path, form["grant_type"], form["client_id"]) == ("/token", "password", "customer_api")
            assert public_key == self.key.public_key()
            assert challenge not in self.challenges
        except (InvalidSignature, AssertionError):
            return 401
        self.challenges.add(challenge)
        self.token = secrets.token_hex()
        return 200, {"access_token": self.token, "expires_in": self.expires_in}

    def authentic(self, request):
        return self.token and request.headers.get("authorization") == f"Bearer {self.token}"

    def document(self, subject, status):
        error = {"code": "PolicyRejected", "message": "no quorum"} if status == "Failed" else None
        return {"data": {"id": subject, "state": {"status": status, "error": error}}}


class FireblocksApi(Api):
    def __init__(self, lab):
        super().__init__(lab)
        private_key = calls.SIGNERS["fireblocks"].private_key_pem
        self.public_key, self.nonces = (
            serialization.load_pem_private_key(private_key.encode(), None).public_key(),
            set(),
        )
        self.settings = {
            "FIREBLOCKS_API_URL": self.server.url + "/v1",
            "FIREBLOCKS_API_KEY": "fireblocks-api-key",
            "FIREBLOCKS_API_PRIVATE_KEY": private_key.replace("\n", "\\n"),
        }

    def authentic(self, request):
        try:
            claims = jwt.decode(request.headers["authorization"].removeprefix("Bearer "), self.public_key, ["RS256"])
        except jwt.PyJWTError:
            return False
        fresh = claims["nonce"] not in self.nonces and claims["exp"] - claims["iat"] < 30
        self.nonces.add(claims["nonce"])
        expected = {"uri": request.path, "sub": "fireblocks-api-key", "bodyHash": hashlib.sha256(b"").hexdigest()}
        return fresh and claims.items() >= expected.items() and request.headers["x-api-key"] == claims["sub"]

    def document(self, subject, status):
        return {"id": subject, "status": status, "subStatus": "", "lastUpdated": int(time.time() * 1000)}


class DfnsApi(Api):
    def __init__(self, lab):
        super().__init__(lab)
        self.settings = {"DFNS_API_URL": self.server.url, "DFNS_API_TOKEN": "dfns-api-token"}

    def authentic(self, request):
        return request.headers.get("authorization") == "Bearer dfns-api-token"

    def document(self, subject, status):
        return {"id": subject, "status": status}
