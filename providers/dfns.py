"""DFNS: https://docs.dfns.co"""

from collections.abc import Collection, Mapping, Sequence
from urllib.parse import urlencode

from msgspec import Struct

from . import javascript, payload, signatures
from .model import ApprovalRef, Classified, Decision, Ignored, Outcome, Progress, Terminal
from .payload import Json, Malformed
from .provider import (
    BadSignature,
    Call,
    Keys,
    NotPollable,
    PollApi,
    Provider,
    Request,
    Unverifiable,
    Verified,
    url_path,
)

APPROVED, REJECTED = Decision.APPROVED, Decision.REJECTED
# Anyone can make us rewrite a body, at about a microsecond for each value. A real event has a few hundred at most.
MAX_VALUES_TO_REWRITE = 2000


class _Family(Struct, frozen=True):
    """One kind of request. `name` is its word in DFNS_TRACK and in API paths."""

    name: str
    kind_prefix: str
    id_prefix: str
    field: str
    approving: tuple[str, ...]

    def decision(self, step: str) -> Decision | None:
        return APPROVED if step in self.approving else REJECTED if step in ("rejected", "failed") else None


_SIGNATURES = _Family("signatures", "wallet.signature.", "sig-", "signatureRequest", ("signed",))
_FAMILIES = (
    _SIGNATURES,
    _Family("transfers", "wallet.transfer.", "xfr-", "transferRequest", ("broadcasted", "confirmed")),
    _Family("transactions", "wallet.transaction.", "tx-", "transactionRequest", ("broadcasted", "confirmed")),
)
TRACKABLE = tuple(family.name for family in _FAMILIES)
_POLICY_DECISIONS = {"Approved": APPROVED, "Denied": REJECTED, "Rejected": REJECTED, "Expired": REJECTED}


class Dfns(Provider):
    name = "dfns"

    def __init__(self, *, secrets: Sequence[str] = (), track: Collection[str] = ()) -> None:
        self._secrets = [secret.encode() for secret in secrets]
        self._families = [family for family in _FAMILIES if family is _SIGNATURES or family.name in track]

    @property
    def configured(self) -> bool:
        return bool(self._secrets)

    def verify(self, call: Call, keys: Keys) -> Verified:
        header = call.headers.get("x-dfns-webhook-signature")
        if header is None:
            raise BadSignature("the signature header is missing")
        digest = signatures.from_hex(signatures.without_scheme(header))
        try:
            verified = Verified(call.body, signatures.check_hmac(self._secrets, call.body, digest))
        except BadSignature as mismatch:
            if digest is None or len(digest) != 32:
                raise
            if call.body.count(b",") + call.body.count(b":") + call.body.count(b"[") > MAX_VALUES_TO_REWRITE:
                raise Unverifiable("the raw bytes do not verify, and they hold too many values to rewrite") from None
            # DFNS's examples sign the re-serialised body. From here on only that form is read: it is what was signed.
            try:
                body = javascript.stringify(payload.parse_object(call.body))
            except Malformed:
                raise mismatch from None
            verified = Verified(body, signatures.check_hmac(self._secrets, body, digest))
        sent_at = payload.parse_object(verified.body).get("timestampSent")
        if sent_at is not None:
            signatures.check_fresh(sent_at if type(sent_at) is float else payload.integer(sent_at), call.received_at)
        return verified

    def classify(self, verified: Verified) -> Classified:
        event = payload.parse_object(verified.body)
        kind = payload.identifier(event, "kind")
        data = payload.child(event, "data")
        if kind.startswith("policy.approval."):
            return self._classify_policy(kind, data, event.get("date"))
        for family in self._families:
            if kind.startswith(family.kind_prefix):
                request = payload.child(data, family.field)
                decision = family.decision(kind.removeprefix(family.kind_prefix))
                subject = payload.identifier(request, "id")
                return _result(subject, decision, kind, payload.text(request, "status"), request, event.get("date"))
        return Ignored(Outcome.UNKNOWN, f"{kind} decides nothing here")

    def _classify_policy(self, kind: str, data: Json, date: object) -> Classified:
        """DFNS documents three shapes for this event. `decisions[].value` is one vote, and is never read."""
        approval = payload.child(data, "approval") or data
        activity = payload.child(approval, "activity")
        activity_kind = approval.get("activityKind") or activity.get("kind") or data.get("activityKind")
        if activity_kind not in (None, "Wallets:Sign"):
            return Ignored(Outcome.UNKNOWN, "the approval is not about signing")
        requests = (payload.child(activity, family.field) for family in _FAMILIES)
        request = next((request for request in requests if request.get("id") is not None), {})
        if request:
            subject = payload.identifier(request, "id")
        else:
            subject = payload.identifier(approval if approval.get("activityId") else data, "activityId")
        if not any(subject.startswith(family.id_prefix) for family in self._families):
            return Ignored(Outcome.UNKNOWN, "the approval is about a kind of request that DFNS_TRACK does not name")
        status = payload.text(approval, "status") or payload.text(data, "status")
        decision = _POLICY_DECISIONS.get(status or "") if kind == "policy.approval.resolved" else None
        return _result(subject, decision, kind, status, approval | request, date)


def _result(
    subject: str, decision: Decision | None, kind: str, status: str | None, request: Json, date: object
) -> Terminal | Progress:
    ref = ApprovalRef(Dfns.name, subject)
    external_id = payload.text(request, "externalId")
    if decision is None:
        locator = {name: request[name] for name in ("keyId", "walletId") if payload.is_id(request.get(name))}
        return Progress(ref, kind, status, external_id, locator)
    reason = payload.text(request, "reason")
    # An approved request can fail later, but a failed one is never approved.
    order = 0 if decision is APPROVED else 1
    return Terminal(ref, decision, kind, status, reason, external_id, payload.timestamp(date), order=order)


def _family_of(subject_id: str) -> _Family:
    return next((family for family in _FAMILIES if subject_id.startswith(family.id_prefix)), _SIGNATURES)


class DfnsApi(PollApi):
    def __init__(self, api_url: str, api_token: str) -> None:
        self._api_url, self._api_token = api_url.rstrip("/"), api_token

    def request(self, ref: ApprovalRef, locator: Mapping[str, str], token: str | None, now: float) -> Request:
        family = _family_of(ref.subject_id)
        if family is _SIGNATURES and "keyId" in locator:
            return self._get(url_path("keys", locator["keyId"], family.name, ref.subject_id))
        if "walletId" in locator:
            return self._get(url_path("wallets", locator["walletId"], family.name, ref.subject_id))
        raise NotPollable("DFNS cannot find a request by its id alone; register it with keyId or walletId")

    def probe(self, token: str | None, now: float) -> Request:
        return self._get("/wallets?limit=1")

    def events(self, webhook_id: str, page_token: str | None, *, failed_only: bool) -> Request:
        query = {"deliveryFailed": "true"} if failed_only else {}
        query |= {"limit": "200"} | ({"paginationToken": page_token} if page_token else {})
        return self._get(f"{url_path('webhooks', webhook_id, 'events')}?{urlencode(query)}")

    def _get(self, path: str) -> Request:
        return Request(self._api_url + path, {"authorization": f"Bearer {self._api_token}"})

    def read(self, ref: ApprovalRef, answer: Json) -> Terminal | Progress:
        if answer.get("id") != ref.subject_id:
            raise Malformed("the answer is not about this request")
        family, status = _family_of(ref.subject_id), payload.identifier(answer, "status")
        step = "signed" if family is _SIGNATURES and status == "Confirmed" else status.lower()
        return _result(ref.subject_id, family.decision(step), family.kind_prefix + step, status, answer, None)
