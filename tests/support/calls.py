"""One set of provider credentials for all tests, and a short way to call with them."""

import uuid

from gateway import testing

RIPPLE_SECRET, DFNS_SECRET = "ripple-secret-for-the-tests", "dfns-secret-for-the-tests"
WORKSPACE = "00000000-0000-4000-8000-000000000000"
DOMAIN = "11111111-1111-4111-8111-111111111111"
DECIDING = ("ripple", "fireblocks", "dfns")
SIGNERS = {
    "ripple": testing.RippleSigner(RIPPLE_SECRET),
    "fireblocks": testing.FireblocksSigner(),
    "dfns": testing.DfnsSigner(DFNS_SECRET),
}
FORGERS = {
    "ripple": testing.RippleSigner("a guess"),
    "fireblocks": testing.FireblocksSigner(kid=SIGNERS["fireblocks"].kid),
    "dfns": testing.DfnsSigner("a guess"),
}
EVENTS = {"ripple": testing.ripple_event, "fireblocks": testing.fireblocks_event, "dfns": testing.dfns_event}


def new_subject():
    return f"sig-{uuid.uuid4()}"


def post(gateway, provider, body, headers, path=None):
    """Returns (status, outcome)."""
    response = gateway.http.post(path or f"/api/webhooks/{provider}", content=body, headers=headers)
    return response.status_code, response.json()["outcome"]


def send(gateway, provider, payload, signer=None):
    return post(gateway, provider, *(signer or SIGNERS[provider]).sign(payload))


def decide(gateway, provider, subject, decision="approved", **details):
    return send(gateway, provider, EVENTS[provider](subject, decision, **details))


def approval(gateway, provider, subject, **query):
    return gateway.data("GET", f"/approvals/{provider}/{subject}", params=query)
