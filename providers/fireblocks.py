"""Fireblocks webhooks v2: https://developers.fireblocks.com/reference/validating-webhooks"""

import hashlib
import uuid
from collections.abc import Collection, Mapping

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from . import payload, signatures
from .model import ApprovalRef, Classified, Decision, Ignored, Outcome, Progress, Terminal
from .payload import Json, Malformed
from .provider import BadSignature, Call, Keys, PollApi, Provider, Request, Verified, url_path

HOST_PREFIXES = {"us": "", "eu": "eu-", "eu2": "eu2-", "sandbox": "sandbox-"}
APPROVING = frozenset({"CONFIRMING", "COMPLETED", "CONFIRMED"})
REJECTING = frozenset({"CANCELLED", "REJECTED", "BLOCKED", "FAILED", "TIMEOUT"})
_STATUS_UPDATED = "transaction.status.updated"
_DECIDING_EVENTS = (_STATUS_UPDATED, "transaction.approval_status.updated")


class Fireblocks(Provider):
    name = "fireblocks"

    def __init__(
        self, *, jwks_url: str | None = None, workspace_id: str | None = None, also_approving: Collection[str] = ()
    ) -> None:
        self.key_set = Request(jwks_url) if jwks_url else None
        self._workspace_id = workspace_id.lower() if workspace_id else None
        self._decisions = dict.fromkeys([*APPROVING, *also_approving], Decision.APPROVED)
        self._decisions |= dict.fromkeys(REJECTING, Decision.REJECTED)

    @property
    def configured(self) -> bool:
        return self.key_set is not None

    def verify(self, call: Call, keys: Keys) -> Verified:
        assert self.key_set is not None
        header = call.headers.get("fireblocks-webhook-signature")
        if header is None and "fireblocks-signature" in call.headers:
            raise BadSignature("only the retired Fireblocks-Signature header is present; move to webhooks v2 with JWKS")
        if header is None:
            raise BadSignature("the signature header is missing")
        key_id = signatures.check_detached_jws(header, call.body, keys, self.key_set)
        return Verified(call.body, f"rs512:{key_id}", shared_key=True)

    def read_keys(self, status: int, body: bytes) -> Keys:
        return signatures.read_jwks(status, body, "RS512")

    def classify(self, verified: Verified) -> Classified:
        event = payload.parse_object(verified.body)
        if "eventType" not in event and "tenantId" in event:
            raise Malformed("this is the retired v1 envelope; move to webhooks v2")
        event_type = payload.identifier(event, "eventType")
        workspace = payload.text(event, "workspaceId") or "(none)"
        if self._workspace_id and workspace.lower() != self._workspace_id:
            return Ignored(Outcome.FOREIGN, f"workspace {workspace} is not FIREBLOCKS_WORKSPACE_ID")
        if not event_type.startswith("transaction."):
            return Ignored(Outcome.UNKNOWN, f"{event_type} decides nothing")
        return self.read_transaction(payload.child(event, "data"), event_type, event.get("createdAt"))

    def read_transaction(self, transaction: Json, event_type: str, milliseconds: object) -> Terminal | Progress:
        ref = ApprovalRef(self.name, payload.identifier(transaction, "id"))
        status = payload.text(transaction, "status")
        external_id = payload.text(transaction, "externalTxId")
        decision = self._decisions.get(status or "") if event_type in _DECIDING_EVENTS else None
        if decision is None:
            return Progress(ref, event_type, status, external_id)
        order = payload.integer(milliseconds)
        reason = payload.text(transaction, "subStatus")
        return Terminal(ref, decision, event_type, status, reason, external_id, payload.timestamp(order), order=order)


class FireblocksApi(PollApi):
    def __init__(self, provider: Fireblocks, api_url: str, api_key: str, private_key: str) -> None:
        key = serialization.load_pem_private_key(private_key.encode(), None)
        if not isinstance(key, rsa.RSAPrivateKey):
            raise TypeError("Fireblocks takes an RSA key")
        self._provider, self._api_url, self._api_key, self._key = provider, api_url.rstrip("/"), api_key, key

    def request(self, ref: ApprovalRef, locator: Mapping[str, str], token: str | None, now: float) -> Request:
        return self._get(url_path("transactions", ref.subject_id), now)

    def probe(self, token: str | None, now: float) -> Request:
        return self._get("/transactions?limit=1", now)

    def _get(self, path: str, now: float) -> Request:
        claims = {
            "uri": "/v1" + path,
            "nonce": str(uuid.uuid4()),
            "iat": int(now),
            "exp": int(now) + 25,
            "sub": self._api_key,
            "bodyHash": hashlib.sha256(b"").hexdigest(),
        }
        token = jwt.encode(claims, self._key, "RS256")
        return Request(self._api_url + path, {"x-api-key": self._api_key, "authorization": f"Bearer {token}"})

    def read(self, ref: ApprovalRef, answer: Json) -> Terminal | Progress:
        if answer.get("id") != ref.subject_id:
            raise Malformed("the answer is not about this transaction")
        return self._provider.read_transaction(answer, _STATUS_UPDATED, answer.get("lastUpdated"))

    def explain(self, status: int, answer: Json) -> str:
        code = payload.integer(answer.get("code"))
        if status == 401 and code == -7:
            return "HTTP 401, code -7: check that FIREBLOCKS_API_URL is your workspace's region"
        if status == 401 and code in (-10, -12):
            return f"HTTP 401, code {code}: check this machine's clock"
        return f"HTTP {status}" if code is None else f"HTTP {status}, code {code}"
