import itertools
import json
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import httpx
import pytest
from standardwebhooks import Webhook

from examples.receiver import Ledger
from gateway.receiver import Event, VerificationError, content_digest, verify_signal, verify_webhook
from tests.support.processes import environment, free_port, wait_for

SECRET, OTHER = "dalp_whsk_" + "ab+/" * 16, "dalp_whsk_" + "cdef" * 16
BODY = b'{"evt_id":"evt_1","payload":{"rate":0.10000000000000000001,"wei":%s}}' % (b"9" * 5000)
NOW = 1_800_000_000


def signed(body=BODY):
    signature = Webhook(SECRET[10:]).sign("evt_1", datetime.fromtimestamp(NOW, UTC), body.decode())
    return {
        "Webhook-Id": "evt_1",
        "Webhook-Timestamp": str(NOW),
        "Webhook-Signature": f"v2,other {signature}",
        "Content-Digest": content_digest(body),
    }


@pytest.mark.parametrize("secrets", [SECRET, SECRET[10:], [OTHER, SECRET]], ids=["whole", "bare", "several"])
def test_an_event_comes_back_with_exact_numbers(secrets):
    payload = verify_webhook(BODY, signed(), secrets, now=NOW + 300)["payload"]
    assert payload["rate"] == Decimal("0.10000000000000000001")
    assert payload["wei"] + 1 == 10**5000


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"now": NOW + 301}, "TIMESTAMP_SKEW"),
        ({"now": NOW - 301}, "TIMESTAMP_SKEW"),
        ({"headers": signed() | {"Webhook-Timestamp": "soon"}}, "TIMESTAMP_SKEW"),
        ({"secrets": OTHER}, "SECRET_MISMATCH"),
        ({"secrets": []}, "SECRET_MISMATCH"),
        ({"headers": {}}, "SECRET_MISMATCH"),
        ({"headers": signed() | {"Webhook-Id": "evt_2"}}, "SECRET_MISMATCH"),
        ({"headers": signed() | {"Webhook-Signature": "v1,é\ud800"}}, "SECRET_MISMATCH"),
        ({"raw_body": BODY + b" "}, "BODY_HASH_MISMATCH"),
        *(
            ({"raw_body": body, "headers": signed(body)}, "BODY_HASH_MISMATCH")
            for body in (b"[", b"null", b'{"evt_id":"evt_2"}')
        ),
    ],
)
def test_refusals(change, code):
    with pytest.raises(VerificationError) as refused:
        verify_webhook(**{"raw_body": BODY, "headers": signed(), "secrets": SECRET, "now": NOW} | change)
    assert refused.value.code == code


def test_a_number_that_decimal_cannot_hold_comes_back_as_text():
    body = b'{"evt_id":"evt_1","payload":{"a":1e99999999999999999999}}'
    assert verify_webhook(body, signed(body), SECRET, now=NOW)["payload"] == {"a": "1e99999999999999999999"}


def test_misuse_is_not_mistaken_for_forgery():
    with pytest.raises(TypeError, match="bytes of the request"):
        verify_webhook(BODY.decode(), signed(), SECRET)
    with pytest.raises(ValueError, match="a secret is"):
        verify_webhook(BODY, signed(), "")


def test_an_event_is_still_a_typed_dict_that_can_be_built():
    assert Event(evt_id="evt_1", lifecycle_state="final") == {"evt_id": "evt_1", "lifecycle_state": "final"}
    assert ("lifecycle_state" in Event.__required_keys__, "supersedes" in Event.__optional_keys__) == (True, True)


MONITOR_SECRET = "whsec_" + "ab+/" * 8
SIGNAL = {"id": "dec_1", "decision": "approved", "revision": 3, "final": True, "details": {"amount": "0.10"}}


def check_signal(message_id, document=SIGNAL, secrets=MONITOR_SECRET):
    body = json.dumps(document)
    signature = Webhook(MONITOR_SECRET).sign(message_id, datetime.fromtimestamp(NOW, UTC), body)
    headers = {"Webhook-Id": message_id, "Webhook-Timestamp": str(NOW), "Webhook-Signature": signature}
    return verify_signal(body.encode(), headers, secrets, now=NOW)


def test_a_signal_verifies_with_or_without_a_suffix_and_under_any_of_the_secrets():
    assert check_signal("dec_1") == check_signal("dec_1-3-final", secrets=["whsec_b2xk", MONITOR_SECRET]) == SIGNAL
    with pytest.raises(ValueError, match="a secret is whsec_"):
        check_signal("dec_1", secrets="whsec_")


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["dec_1", SIGNAL, "whsec_b2xk"], "SECRET_MISMATCH"),
        (["dec_12"], "BODY_HASH_MISMATCH"),
        (["dec_2-dec_1"], "BODY_HASH_MISMATCH"),
        (["evt_1", {"evt_id": "evt_1"}], "BODY_HASH_MISMATCH"),
        (["dec_1", ["dec_1"]], "BODY_HASH_MISMATCH"),
    ],
)
def test_signal_refusals(arguments, code):
    with pytest.raises(VerificationError) as refused:
        check_signal(*arguments)
    assert refused.value.code == code


def test_the_module_needs_only_the_standard_library():
    command = [sys.executable, "-S", "-c", "import gateway.receiver"]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == 0


def event(event_id, state, **more):
    return {"evt_id": event_id, "type": f"a.{state}", "lifecycle_state": state} | more


FINAL = event("evt_1", "final")
RETRACTED, RECALLED = event("evt_2", "retracted", supersedes="evt_1"), event("evt_3", "recalled", supersedes="evt_1")


@pytest.mark.parametrize(
    ("events", "state"), [([FINAL, RETRACTED], "retracted"), ([FINAL, RETRACTED, RECALLED], "recalled")]
)
def test_the_example_ends_the_same_in_any_order(events, state, caplog):
    for order in itertools.permutations(events):
        ledger = Ledger()
        caplog.clear()
        for arrival in order:
            ledger.apply(arrival)
        assert ledger.states == {"evt_1": state}
        assert caplog.text.count("supersedes evt_1, which is unknown") == order.index(FINAL)


def test_the_example_applies_no_retry_or_replay_twice(caplog):
    caplog.set_level("INFO")
    for order in itertools.permutations([FINAL, FINAL, event("evt_9", "final", is_replay=True, replay_of="evt_1")]):
        ledger = Ledger()
        caplog.clear()
        for arrival in order:
            ledger.apply(arrival)
        assert caplog.messages == ["a.final: evt_1 is final", *["evt_1 was applied before"] * 2]


def test_the_example_runs_and_counter_signs(lab, tmp_path):
    gateway, port, log = lab.outbound_gateway(), free_port(), tmp_path / "receiver.log"
    endpoint = gateway.data("POST", "/webhooks", {"url": f"http://127.0.0.1:{port}", "counterSignedReceipts": True})
    path = f"/webhooks/{endpoint['id']}"
    with log.open("w") as output:
        command = [sys.executable, Path(__file__).parents[1] / "examples" / "receiver.py", str(port)]
        env = environment({"WEBHOOK_SECRET": endpoint["signingSecret"], "GATEWAY_URL": gateway.url})
        receiver = lab.stack.enter_context(subprocess.Popen(command, env=env, stderr=output))
        lab.stack.callback(receiver.kill)
    wait_for(lambda: "listening" in log.read_text())

    event_id = gateway.data("POST", "/events", {"type": "token.transfer.final", "payload": {}})["evtId"]
    gateway.data("POST", path + "/replays", {"evtId": event_id})
    wait_for(lambda: len(gateway.data("GET", path + "/deliveries?filter[status]=delivered")) == 2)
    assert [receipt["verificationStatus"] for receipt in gateway.data("GET", "/webhook-receipts")] == ["verified"] * 2
    assert httpx.post(endpoint["url"], content=json.dumps(FINAL), trust_env=False).status_code == 503
    assert (log.read_text().count(" is final"), log.read_text().count("was applied before")) == (1, 1)
