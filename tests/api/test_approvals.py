"""The approvals routes, with the builtin monitor."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from tests.support.calls import DOMAIN, approval, decide, new_subject


@pytest.fixture(scope="module")
def gateway(module_lab):
    return module_lab.outbound_gateway()


def test_register_then_decide(gateway, lab):
    subscriber, subject = lab.stand_in(), new_subject()
    gateway.data(
        "POST", "/webhooks", {"url": subscriber.url, "subscriptions": ["*"], "scopes": {"subjectId": [subject]}}
    )
    registration = {"provider": "ripple", "subjectId": subject, "domainId": DOMAIN}
    created = gateway.api("POST", "/approvals", registration, headers={"idempotency-key": "payout-1"})
    assert (created.status_code, created.json()["data"]["status"]) == (201, "pending")
    assert gateway.data("POST", "/approvals", registration)["status"] == "pending"
    decide(gateway, "ripple", subject, domain_id=DOMAIN)

    decided = gateway.data("GET", created.json()["links"]["self"].removeprefix("/api/v2"))
    assert (decided["status"], decided["dispatch"]["state"]) == ("approved", "settled")
    assert [entry["kind"] for entry in decided["timeline"]] == ["registered", "decided", "settled"]
    events = sorted((request.json for request in subscriber.wait_for_requests(2)), key=lambda event: event["seq"])
    assert [(e["lifecycle_state"], e["request"]) for e in events] == [
        (s, {"idempotency_key": "payout-1"}) for s in ("pending", "final")
    ]
    assert "domainId" in gateway.api("GET", f"/approvals/ripple/{subject}").json()["error"]["fix"]


def test_registering_returns_a_decision_that_came_first(gateway):
    decide(gateway, "dfns", subject := new_subject(), "rejected")
    assert (
        gateway.data("POST", "/approvals", {"provider": "dfns", "subjectId": subject})["decision"]["decision"]
        == "rejected"
    )


def test_a_long_poll_ends_with_the_decision_or_with_its_time(gateway):
    subject = new_subject()
    assert gateway.api("GET", f"/approvals/dfns/{subject}?wait=0.1").status_code == 404
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(approval, gateway, "dfns", subject, wait=60)  # Longer than the client would wait.
        gateway.data("POST", "/approvals", {"provider": "dfns", "subjectId": subject})
        assert approval(gateway, "dfns", subject, wait=0.3)["status"] == "pending"
        assert not waiting.done()
        decide(gateway, "dfns", subject)
        assert waiting.result()["status"] == "approved"


@pytest.mark.parametrize("subject", ["a/b c?d#e%2F", "{custody}:*", "<b>é</b>", "x/redrives", '"status":"pending"'])
def test_any_printable_id_is_just_an_id(gateway, subject):
    decide(gateway, "fireblocks", subject)
    assert approval(gateway, "fireblocks", quote(subject, safe=""))["subjectId"] == subject
    assert gateway.data("POST", f"/approvals/fireblocks/{quote(subject, safe='')}/redrives")["subjectId"] == subject


def test_lists_filter_and_page(lab):
    gateway = lab.gateway()
    for number, provider in enumerate(["dfns", "dfns", "fireblocks", "dfns"]):
        decide(gateway, provider, f"s{number}", "rejected" if number else "approved", external_id=f"order-{number % 2}")
    gateway.data("POST", "/approvals", {"provider": "dfns", "subjectId": "s4"})

    def subjects(query):
        return [row["subjectId"] for row in gateway.data("GET", f"/approvals?{query}")]

    assert (
        subjects("filter[provider]=dfns&filter[status]=rejected") == subjects("filter[search]=order-1") == ["s3", "s1"]
    )
    assert subjects("filter[dispatchState]=none") == subjects("filter[search]=s4") == ["s4"]
    first = gateway.api("GET", "/approvals?page[limit]=3").json()
    assert first["meta"] == {"total": 5}
    assert subjects(first["links"]["next"].partition("?")[2]) == ["s1", "s0"]
    assert gateway.api("POST", "/approvals/dfns/s4/redrives").status_code == 409


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("GET", "/approvals/dfns/x?wait=61", None),
        ("GET", "/approvals/dfns/x?wait=nan", None),
        ("GET", "/approvals/kulipa/x", None),
        ("GET", "/approvals?page[limit]=201", None),
        ("GET", "/approvals?filter[colour]=red", None),
        ("POST", "/approvals", {"provider": "dfns", "subjectId": "a\0b"}),
        ("POST", "/approvals", {"provider": "dfns", "subjectId": "x", "domainId": "d"}),
        ("POST", "/approvals", {"provider": "dfns", "subjectId": "x", "status": "approved"}),
    ],
)
def test_invalid_input_is_400_with_a_fix(gateway, method, path, body):
    response = gateway.api(method, path, body)
    assert (response.status_code, response.json()["error"].keys()) == (
        400,
        {"id", "status", "retryable", "message", "fix"},
    )
