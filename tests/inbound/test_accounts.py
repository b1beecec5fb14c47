"""Several accounts of one provider."""

import pytest

from gateway import testing
from tests.support import calls
from tests.support.calls import approval
from tests.support.life_cycles import fireblocks_step

EU_WORKSPACE, EU_DFNS = "22222222-2222-4222-8222-222222222222", testing.DfnsSigner("the-secret-of-the-eu-account")


@pytest.fixture(scope="module")
def monitor(module_lab):
    return module_lab.stand_in()


@pytest.fixture(scope="module")
def gateway(module_lab, monitor):
    return module_lab.outbound_gateway(
        MONITOR_URL=monitor.url,
        FIREBLOCKS__EU__JWKS_URL=module_lab.stand_in((200, calls.SIGNERS["fireblocks"].jwks())).url,
        FIREBLOCKS__EU__WORKSPACE_ID=EU_WORKSPACE,
        DFNS__EU__WEBHOOK_SECRET="the-secret-of-the-eu-account",
        DFNS__EU__RELAY="wallet.blockchainevent.*",
    )


def send(gateway, route, event, signer):
    return calls.post(gateway, "", *signer.sign(event), path=f"/api/webhooks/{route}")[1]


def test_two_accounts_keep_two_approvals_for_one_transaction_id(gateway, monitor, lab):
    subscriber, signer = lab.stand_in(), calls.SIGNERS["fireblocks"]
    gateway.data("POST", "/webhooks", {"url": subscriber.url, "scopes": {"account": ["eu"], "subjectId": ["tx"]}})
    ours = fireblocks_step("tx", "COMPLETED", "", 1, replacedTxHash="0xa").callback
    theirs = fireblocks_step("tx", "FAILED", "", 2, txHash="0xa").callback | {"workspaceId": EU_WORKSPACE}
    assert send(gateway, "fireblocks/eu", ours, signer) == send(gateway, "fireblocks", theirs, signer) == "foreign"
    assert send(gateway, "fireblocks", ours, signer) == send(gateway, "fireblocks/eu", theirs, signer) == "dispatched"

    assert "is not FIREBLOCKS__EU__WORKSPACE_ID" in gateway.log
    signals = monitor.signals("tx")
    assert [(s["account"], s["decision"], s["revision"]) for s in signals] == [
        (None, "approved", 1),
        ("eu", "rejected", 1),
    ]
    default, eu = approval(gateway, "fireblocks", "tx"), approval(gateway, "fireblocks", "tx", account="eu")
    assert [default["latest"], eu["latest"]] == signals
    assert default["replaces"] is eu["replacedBy"] is None
    assert gateway.data("GET", "/approvals?filter[account]=eu&filter[provider]=fireblocks") == [eu]
    assert subscriber.wait_for_requests(1)[0].json["related"] == {
        "provider": "fireblocks",
        "subjectId": "tx",
        "account": "eu",
    }
    assert gateway.metric('callbacks_total{account="eu",outcome="dispatched",provider="fireblocks"}') == 1
    assert gateway.metric('callbacks_total{outcome="dispatched",provider="fireblocks"}') == 1


def test_one_accounts_secret_decides_nothing_in_another_and_their_ids_differ(gateway, monitor):
    event, default = testing.dfns_event("sig-1"), calls.SIGNERS["dfns"]
    assert send(gateway, "dfns/eu", event, default) == send(gateway, "dfns", event, EU_DFNS) == "bad_signature"
    assert gateway.data("POST", "/callbacks/rechecks", {})["released"] == 0
    gateway.data("POST", "/approvals", {"provider": "dfns", "subjectId": "sig-1", "account": "eu"})
    assert send(gateway, "dfns", event, default) == "dispatched"
    assert approval(gateway, "dfns", "sig-1", account="eu")["status"] == "pending"
    assert send(gateway, "dfns/eu", event, EU_DFNS) == "dispatched"
    assert len({signal["id"] for signal in monitor.signals("sig-1")}) == 2
    assert gateway.api("GET", "/approvals/dfns/sig-1?account=asia").status_code == 400
    assert gateway.http.post("/api/webhooks/dfns/asia").status_code == 404


def test_other_events_are_relayed_whole_and_once_where_the_account_asks(gateway, lab):
    subscriber, wildcard = lab.stand_in(), lab.stand_in()
    gateway.data("POST", "/webhooks", {"url": wildcard.url, "subscriptions": ["*.final"]})
    gateway.data("POST", "/webhooks", {"url": subscriber.url, "subscriptions": ["dfns.event.*"]})
    event = {"id": "whe-1", "kind": "wallet.blockchainevent.detected", "data": {"value": "1", "from": "0xa"}}
    assert send(gateway, "dfns", event, calls.SIGNERS["dfns"]) == "unknown"
    assert send(gateway, "dfns/eu", event | {"kind": "wallet.created"}, EU_DFNS) == "unknown"
    assert send(gateway, "dfns/eu", event, EU_DFNS) == "stored"
    assert send(gateway, "dfns/eu", event | {"id": "whe-2", "retryOf": "whe-1"}, EU_DFNS) == "duplicate"
    send(gateway, "dfns/eu", testing.dfns_event("sig-2"), EU_DFNS)
    [relayed] = subscriber.wait_for_requests(1)
    assert (relayed.json["payload"], relayed.json["related"]["account"]) == (event, "eu")
    assert [request.json["type"] for request in wildcard.wait_for_requests(1)] == ["custody.approval.final"]


def test_the_openapi_document_tells_accounts_from_providers(gateway):
    paths = gateway.http.get("/openapi.json").json()["paths"]
    ids = [operation["operationId"] for methods in paths.values() for operation in methods.values()]
    assert len(ids) == len(set(ids))
    assert paths["/api/webhooks/dfns"]["post"]["operationId"] == "dfns_callback"
    provider = paths["/api/v2/approvals/{provider}/{subjectId}"]["get"]["parameters"][0]
    assert sorted(provider["schema"]["enum"]) == ["dfns", "fireblocks", "ripple"]


@pytest.mark.parametrize("route", ["GET /approvals", "GET /callbacks", "POST /approvals/redrives"])
def test_a_query_that_names_two_accounts_picks_neither(gateway, route):
    def ask(other):
        return gateway.api(*route.split(), params={"filter[account]": "eu", "account": other})

    assert ask("EU").is_success
    assert "given twice" in ask("default").json()["error"]["message"]
