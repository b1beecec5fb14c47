"""Proofs with evidence, checked offline."""

import base64
import json

import msgspec
import pytest
from click.testing import CliRunner

from gateway import testing
from gateway.cli.proofs import verify_proof
from gateway.dispatcher.proof_evidence import verify_evidence
from gateway.dispatcher.proofs import InvalidProof, Proof
from gateway.providers.model import content_hash
from tests.dispatcher.subscribers import Subscriber
from tests.evidence.kept import signed
from tests.support import calls
from tests.support.provider_apis import DfnsApi, FireblocksApi, RippleApi

V1A, KULIPA = testing.RippleEd25519Signer(), testing.KulipaSigner()
KEYS = {
    "fireblocks": (calls.SIGNERS["fireblocks"].jwks(), calls.FORGERS["fireblocks"].jwks()),
    "ripple": (V1A.jwks(), testing.RippleEd25519Signer().jwks()),
    "kulipa": (KULIPA.key_document(), testing.KulipaSigner().key_document()),
}
FINAL = "custody.approval.final"


@pytest.fixture(scope="module")
def proofs(module_lab, store):
    """The gateway's key set, and the proof of each delivered event by its subject or provider, type and decision."""
    apis = {"dfns": DfnsApi(module_lab), "fireblocks": FireblocksApi(module_lab), "ripple": RippleApi(module_lab)}
    gateway = module_lab.outbound_gateway(
        GATEWAY_REDIS_URL=store.url,
        RIPPLE_JWKS_URL=module_lab.stand_in((200, V1A.jwks())).url,
        RIPPLE_DOMAIN_IDS=calls.DOMAIN,
        KULIPA_API_URL=module_lab.stand_in((200, KULIPA.key_document())).url,
        KULIPA_API_KEY="a-key",
        FIREBLOCKS_EXTRA_APPROVED_STATUSES="BROADCASTING",
        POLL_INTERVAL=0.2,
        **{name: value for api in apis.values() for name, value in api.settings.items()},
    )
    subscriptions = [FINAL, "custody.approval.retracted", "custody.outcome.*", "kulipa.event.final"]
    subscriber = Subscriber(gateway, module_lab.stand_in(), scopes={}, subscriptions=subscriptions)
    for (provider, api), status in zip(apis.items(), ("Signed", "COMPLETED", "Failed"), strict=True):
        api.statuses[f"sig-{provider}"] = status
        gateway.data("POST", "/approvals", {"provider": provider, "subjectId": f"sig-{provider}", "keyId": "key-1"})
    calls.decide(gateway, "fireblocks", "fireblocks", created_at=1)
    calls.decide(gateway, "fireblocks", "fireblocks", "rejected", created_at=2)
    calls.decide(gateway, "fireblocks", "early", status="BROADCASTING")
    calls.send(gateway, "ripple", testing.ripple_event("ripple", domain_id=calls.DOMAIN, sequence=1), V1A)
    calls.send(gateway, "kulipa", b' {"id": "card", "limit": 1.10}\n', KULIPA)
    body, headers = signed("dfns", "sig-rewritten")
    calls.post(gateway, "dfns", json.dumps(json.loads(body), indent=2), headers)
    found = {}
    for event in (request.json for request in subscriber.settled(18)):
        name = event["related"].get("subjectId", "kulipa"), event["type"], event["payload"].get("decision")
        found[name] = gateway.data("GET", f"/webhooks/events/{event['evt_id']}/chain-of-custody?evidence=true")
    return gateway.http.get("/.well-known/jwks.json").json(), found


@pytest.fixture
def proof_of(proofs):
    def first(subject, kind=""):
        return next(proof for name, proof in proofs[1].items() if name[0] == subject and name[1].startswith(kind))

    return first


@pytest.fixture
def verify(proofs, tmp_path):
    def run(proof, key=None):
        for name, content in (("proof", proof), ("jwks", proofs[0]), ("key", key)):
            (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
        arguments = [tmp_path / "proof", "--jwks", tmp_path / "jwks", *["--provider-key", tmp_path / "key"] * bool(key)]
        result = CliRunner().invoke(verify_proof, list(map(str, arguments)), catch_exceptions=False)
        return result.exit_code, result.output

    return run


def says(result, status, *parts):
    assert result[0] == status, result[1]
    assert [part for part in parts if part not in result[1]] == [], result[1]


def test_every_kind_of_event_verifies_and_names_what_was_sent(proofs, verify):
    assert len(proofs[1]) == 18
    for proof in proofs[1].values():
        says(verify(proof), 0, "is valid", "this envelope")


@pytest.mark.parametrize("provider", KEYS)
def test_it_says_which_key_it_relied_on_and_takes_no_other(proof_of, verify, provider):
    proof, (right, wrong) = proof_of(provider), KEYS[provider]
    says(verify(proof), 0, "the key that the proof encloses", "proves less")
    for key in (right, "\ufeff" + proof["evidence"]["publicKey"].replace("\n", "\r\n")):
        says(verify(proof, key), 0, f"{provider} signed these bytes", "the key that you gave")
    says(verify(proof, wrong), 1, "NOT valid", "under the given key")
    says(verify(proof, "not a key"), 1, "holds no public key")


def test_it_says_what_an_hmac_an_answer_or_a_setting_cannot_prove(proof_of, verify):
    says(verify(proof_of("sig-rewritten")), 0, "An HMAC cannot prove", "sig-rewritten is approved")
    says(verify(proof_of("sig-ripple")), 0, "API, which is not signed", "sig-ripple is rejected")
    says(verify(proof_of("early")), 0, "BROADCASTING decides nothing by itself")
    bare = {name: value for name, value in proof_of("fireblocks").items() if name != "evidence"}
    says(verify(bare), 0)
    for proof in (proof_of("sig-rewritten"), proof_of("sig-fireblocks"), bare):
        says(verify(proof, KEYS["fireblocks"][0]), 1, "NOT valid")


def test_changed_evidence_fails(proof_of, verify):
    proof, other = proof_of("fireblocks", FINAL), proof_of("early")["evidence"]
    evidence = proof["evidence"]
    for change in (
        {"body": base64.b64encode(base64.b64decode(evidence["body"]) + b" ").decode()},
        {"body": other["body"], "headers": other["headers"]},
        {"headers": other["headers"]},
        {"headers": {}},
        {"publicKey": proof_of("ripple")["evidence"]["publicKey"]},
        {"publicKey": None},
        {"envelope": other["envelope"]},
        {"envelope": "\ud800"},
    ):
        says(verify(proof | {"evidence": evidence | change}), 1, "NOT valid")


@pytest.mark.parametrize(
    ("subject", "kind", "truth", "lie"),
    [
        ("ripple", FINAL, '"decision":"approved"', '"decision":"rejected"'),
        ("ripple", FINAL, '"subjectId":"ripple"', '"subjectId":"another"'),
        ("ripple", FINAL, calls.DOMAIN, calls.WORKSPACE),
        ("early", FINAL, '"final":false', '"final":true'),
        ("fireblocks", "custody.outcome.final", "ETH_TEST5", "BTC"),
        ("fireblocks", "custody.approval.retracted", '"decision":"approved"', '"decision":"rejected"'),
        ("sig-dfns", FINAL, '"decision":"approved"', '"decision":"rejected"'),
        ("kulipa", "", "1.10", "1.11"),
    ],
)
def test_a_gateway_that_signs_what_the_provider_did_not_say_is_found_out(proof_of, subject, kind, truth, lie):
    proof = msgspec.convert(proof_of(subject, kind), Proof)
    proof.evidence.envelope = proof.evidence.envelope.replace(truth, lie)
    proof.hops[1].content_hash = content_hash(proof.evidence.envelope.encode())
    with pytest.raises(InvalidProof, match="provider's bytes"):
        verify_evidence(proof)
