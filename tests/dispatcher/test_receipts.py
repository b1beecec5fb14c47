import hashlib
import hmac

import pytest

from gateway.receiver import make_receipt
from tests.dispatcher.subscribers import Subscriber, refusal
from tests.support.processes import wait_for


def submit(gateway, receipt):
    return gateway.http.post("/api/v2/webhook-receipts", json=receipt)


def receipt_for(subscriber, request):
    return make_receipt(request.body, request.headers, subscriber.secret)


def test_a_receipt_after_the_answer(gateway, subscribe):
    subscriber = subscribe(counterSignedReceipts=True)
    event_id = subscriber.publish()
    request = subscriber.received(event_id)
    delivery_id, body_hash = (
        request.headers["webhook-delivery-id"],
        f"sha256:{hashlib.sha256(request.body).hexdigest()}",
    )
    path = f"{subscriber.path}/deliveries/{delivery_id}"
    wait_for(lambda: gateway.data("GET", path)["responseStatus"])
    assert gateway.data("GET", path)["status"] == "pending"

    message = f"dalp.whr.v1.{delivery_id}.{subscriber.id}.{event_id}.{body_hash}"
    receipt = {
        "deliveryId": delivery_id,
        "evtId": event_id,
        "endpointId": subscriber.id,
        "consumerSignature": hmac.new(subscriber.secret[10:].encode(), message.encode(), "sha256").hexdigest(),
        "innerEventHash": body_hash,
    }
    assert receipt == receipt_for(subscriber, request)
    first, again = submit(gateway, receipt), submit(gateway, receipt)
    kept = first.json()["data"]
    assert (first.status_code, again.json()) == (201, first.json())
    assert kept.items() >= (receipt | {"verificationStatus": "verified"}).items()
    assert refusal(submit(gateway, receipt | {"consumerSignature": "0"})) == (401, "RECEIPT_INVALID_SIG")
    assert [attempt["status"] for attempt in subscriber.attempts(1)] == ["delivered"]
    assert gateway.data("GET", "/webhook-receipts", params={"filter[endpointId]": subscriber.id}) == [kept]
    assert gateway.data("GET", f"/webhook-receipts/{kept['id']}") == kept


def test_a_receipt_before_the_answer_under_the_previous_secret(gateway, subscribe):
    subscriber = subscribe(counterSignedReceipts=True)
    subscriber.server.answer = lambda request: submit(gateway, receipt_for(subscriber, request)).status_code
    subscriber.post("rotate-secret")
    subscriber.publish()
    assert [(a["status"], a["responseStatus"]) for a in subscriber.attempts(1)] == [("delivered", 201)]


@pytest.mark.parametrize(("failure", "status"), [("RECEIPT_INVALID_SIG", 401), ("RECEIPT_HASH_MISMATCH", 400)])
def test_a_receipt_that_does_not_verify_is_not_retried(gateway, subscribe, failure, status):
    subscriber = subscribe(counterSignedReceipts=True)
    request = subscriber.received(subscriber.publish())
    receipts = {
        "RECEIPT_INVALID_SIG": receipt_for(subscriber, request) | {"consumerSignature": "é"},
        "RECEIPT_HASH_MISMATCH": make_receipt(request.body + b" ", request.headers, subscriber.secret),
    }
    assert refusal(submit(gateway, receipts[failure])) == (status, failure)
    assert [(a["failureClass"], a["nextAttemptAt"]) for a in subscriber.attempts(1)] == [(failure, None)]
    assert subscriber.stats()["backlog"] == 0


def test_receipts_that_name_no_awaiting_delivery(gateway, subscribe):
    subscriber = subscribe()
    receipt = receipt_for(subscriber, subscriber.received(subscriber.publish()))
    subscriber.attempts(1)
    subscriber.patch(counterSignedReceipts=True)
    assert refusal(submit(gateway, receipt)) == (409, "RECEIPT_NOT_EXPECTED")
    for field in ("deliveryId", "evtId", "endpointId"):
        assert refusal(submit(gateway, receipt | {field: "another"})) == (404, "NOT_FOUND")


def test_a_refused_receipt_names_the_failure_even_if_the_receiver_then_fails(gateway, subscribe):
    subscriber = subscribe(counterSignedReceipts=True)
    wrong = {"consumerSignature": "0"}
    subscriber.server.answer = lambda request: submit(gateway, receipt_for(subscriber, request) | wrong) and 500
    subscriber.publish()
    assert [(a["failureClass"], a["nextAttemptAt"]) for a in subscriber.attempts(1)] == [("RECEIPT_INVALID_SIG", None)]


def test_a_receipt_alone_is_no_delivery_and_a_read_key_cannot_spoil_one(lab, tmp_path):
    (config := tmp_path / "config.toml").write_text('[[api_keys]]\nname = "r"\nkey = "read-key"\nscopes = ["read"]')
    gateway, server = lab.outbound_gateway("--config", str(config), OUTBOUND_TIMEOUT=3), lab.stand_in()
    server.answer = server.hang
    subscriber = Subscriber(gateway, server, counterSignedReceipts=True)
    request = subscriber.received(subscriber.publish())
    assert [a["id"] for a in gateway.data("GET", subscriber.path + "/deliveries", key="read-key")] == [None]
    assert submit(gateway, receipt_for(subscriber, request)).status_code == 201
    gateway.kill()
    gateway.start()
    assert subscriber.attempts(1)[0]["failureClass"] == "READ_TIMEOUT"
    assert server.wait_for_requests(2)[1].body == request.body
