import base64
import time
from datetime import datetime

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from tests.dispatcher.subscribers import TRANSFER, in_turn, refusal
from tests.support.processes import wait_for

LATER = (503, b"", {"retry-after": "3600"})
PARTIES = [f"token.transfer.{state}.{field}" for state in ("final", "retracted") for field in ("from", "to")]


def verifies(secret, request):
    try:
        return Webhook(secret.removeprefix("dalp_whsk_")).verify(request.body, request.headers) == request.json
    except WebhookVerificationError:
        return False


def make_fat(subscriber, fields, **more):
    return subscriber.patch(defaultPayloadShape="fat", fatEventsAcknowledgment={"fieldsAcknowledged": fields}, **more)


def test_a_secret_is_shown_once(gateway, subscribe):
    subscriber = subscribe(displayName="Ledger")
    assert subscriber.secret.startswith("dalp_whsk_")
    assert len(base64.b64decode(subscriber.secret[10:], validate=True)) == 48
    assert subscriber.read() | {"signingSecret": subscriber.secret} == subscriber.created
    assert subscriber.created["subscriptions"] == ["*.final", "*.retracted", "*.recalled"]
    assert subscriber.secret[10:] not in gateway.api("GET", "/webhooks").text + gateway.log


def test_lists_are_newest_first_and_paged(gateway, subscribe):
    ids = [subscribe().id for _ in range(3)]
    first = gateway.api("GET", "/webhooks", params={"page[limit]": 2, "filter[disabled]": "false"}).json()
    second = gateway.api("GET", first["links"]["next"].removeprefix("/api/v2")).json()
    assert [endpoint["id"] for endpoint in first["data"] + second["data"]] == ids[::-1]
    assert (first["meta"], second["links"]["next"]) == ({"total": 3}, None)
    for query in ("page[limit]=201", "page[offset]=-1", "filter[colour]=red"):
        assert refusal(gateway.api("GET", f"/webhooks?{query}")) == (400, "INVALID_INPUT")


@pytest.mark.parametrize(
    "fields",
    [
        {"displayName": "x" * 201},
        {"defaultPayloadShape": "fat"},
        {"subscriptions": []},
        {"subscriptions": ["*.final\n"]},
        {"scopes": {"provider": []}},
        {"colour": "red"},
    ],
)
def test_invalid_fields_are_refused(gateway, lab, fields):
    response = gateway.api("POST", "/webhooks", {"url": lab.stand_in().url} | fields)
    assert refusal(response) == (400, "INVALID_INPUT")
    assert response.json()["error"].keys() == {"id", "status", "retryable", "message", "fix"}


def test_the_url_is_vetted_on_create_and_update(gateway, subscribe):
    subscriber = subscribe()
    url = subscriber.server.url.replace("//", "//user:password@")
    assert refusal(gateway.api("POST", "/webhooks", {"url": url})) == (400, "URL_BLOCKED")
    assert refusal(subscriber.patch(url=url)) == (400, "URL_BLOCKED")


def test_standardwebhooks_verifies_under_both_secrets_of_a_rotation(subscribe):
    subscriber = subscribe()
    old, before = subscriber.secret, subscriber.received(subscriber.publish())
    rotated = subscriber.post("rotate-secret")
    new, during = rotated["signingSecret"], subscriber.received(subscriber.publish())
    assert subscriber.post("revoke-previous-secret")["secret"]["status"] == "active"
    after = subscriber.received(subscriber.publish())

    assert [verifies(old, request) for request in (before, during, after)] == [True, True, False]
    assert [verifies(new, request) for request in (before, during, after)] == [False, True, True]
    overlap = datetime.fromisoformat(rotated["secret"]["previousExpiresAt"]).timestamp() - time.time()
    assert overlap == pytest.approx(86_400, abs=120)


def test_a_test_event_is_signed_and_reaches_only_its_endpoint(subscribe):
    subscriber, other = subscribe(), subscribe(subscriptions=["*"], scopes={})
    request = subscriber.received(subscriber.post("test-events")["evtId"])
    assert request.json["type"] == "webhook.test"
    assert verifies(subscriber.secret, request)
    marker = other.publish()
    assert [request.json["evt_id"] for request in other.settled(1)] == [marker]


def test_a_new_url_takes_pending_deliveries_only_when_acknowledged(gateway, subscribe, lab):
    subscriber, moved = subscribe(LATER), lab.stand_in()
    event_id = subscriber.publish()
    subscriber.attempts(1)
    assert refusal(subscriber.patch(url=moved.url)) == (409, "DELIVERIES_PENDING")
    gateway.data("PATCH", subscriber.path + "?acknowledgePending=true", {"url": moved.url})
    assert moved.wait_for_requests(1)[0].json["evt_id"] == event_id


def test_delete_disables_and_keeps_history(gateway, subscribe):
    subscriber = subscribe()
    witness = subscribe(scopes={"tag": [subscriber.tag]})
    first = subscriber.publish()
    subscriber.attempts(1)
    assert gateway.data("DELETE", subscriber.path)["disabledReason"] == "disabled by admin"
    assert refusal(gateway.api("POST", subscriber.path + "/test-events")) == (409, "ENDPOINT_DISABLED")
    witness.received(subscriber.publish())
    subscriber.patch(disabled=False)
    last = subscriber.publish()
    subscriber.settled(2)
    assert [attempt["evtId"] for attempt in subscriber.attempts(2)] == [first, last]


def test_410_disables_and_a_patch_resumes_what_was_pending(subscribe):
    subscriber = subscribe(in_turn(LATER, 410, 200))
    waiting = subscriber.publish()
    subscriber.attempts(1)
    subscriber.publish()
    assert "410" in wait_for(lambda: subscriber.read()["disabledReason"])
    assert subscriber.patch(disabled=False).json()["data"]["disabledReason"] is None
    assert [request.json["evt_id"] for request in subscriber.settled(3)[2:]] == [waiting]


def test_subscriptions_and_scopes_narrow(subscribe):
    subscriber = subscribe(subscriptions=["token.*.final"], scopes={"provider": ["dfns", "ripple"], "chainId": [1]})
    subscriber.publish(related={"provider": "fireblocks"}, chainId=1)
    subscriber.publish(related={"provider": "dfns"}, chainId=2)
    subscriber.publish(related={"provider": "dfns"})
    subscriber.publish("token.transfer.provisional", related={"provider": "dfns"}, chainId=1)
    wanted = subscriber.publish(related={"provider": "dfns"}, chainId="1")
    assert [request.json["evt_id"] for request in subscriber.settled(1)] == [wanted]


def test_fat_payloads_need_every_field_acknowledged(subscribe):
    subscriber = subscribe(subscriptions=["token.transfer.final"])
    assert subscriber.received(subscriber.publish()).json["payload"] == {"amount": "5"}
    assert subscriber.attempts(1)[0]["redactedFields"] == ["from", "to"]

    refused = make_fat(subscriber, PARTIES[:1])
    assert refusal(refused) == (400, "ACKNOWLEDGMENT_REQUIRED")
    assert refused.json()["error"]["message"].endswith(": token.transfer.final.to")
    unknown = make_fat(subscriber, [*PARTIES, "token.transfer.final.colour"])
    assert refusal(unknown) == (400, "INVALID_INPUT")
    assert "token.transfer.final.colour" in unknown.text
    assert make_fat(subscriber, PARTIES).json()["data"]["fieldsAcknowledged"] == PARTIES[:2]
    assert subscriber.received(subscriber.publish()).json["payload"] == TRANSFER

    wider = ["token.transfer.final", "token.transfer.retracted"]
    assert refusal(subscriber.patch(subscriptions=wider)) == (400, "ACKNOWLEDGMENT_REQUIRED")
    assert make_fat(subscriber, PARTIES[2:], subscriptions=wider).status_code == 200
    subscriber.patch(defaultPayloadShape="thin")
    assert subscriber.received(subscriber.publish()).json["payload"] == {"amount": "5"}
    assert refusal(subscriber.patch(defaultPayloadShape="fat")) == (400, "ACKNOWLEDGMENT_REQUIRED")


def test_a_recalls_reason_goes_only_to_those_who_acknowledged_it(gateway, subscribe):
    thin = subscribe()
    fat = subscribe(subscriptions=["compliance.*"], scopes={"tag": [thin.tag]})
    make_fat(fat, ["compliance.freeze.recalled.reasonCode"])
    frozen = thin.publish("compliance.freeze.final", {"account": 7})
    recall = gateway.data("POST", f"/webhooks/events/{frozen}/recall", {"reason": "court order"})["recalledEvtId"]
    assert thin.received(recall).json["payload"] == {"account": 7}
    assert fat.received(recall).json["payload"] == {"account": 7, "reasonCode": "court order"}
