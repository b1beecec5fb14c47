import base64
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.app import OPERATIONS
from tests.dispatcher.subscribers import Subscriber, refusal
from tests.support import calls
from tests.support.processes import wait_for

MUTATIONS = [operation for operation in OPERATIONS if operation.method != "GET" and operation.scope]


@pytest.fixture(scope="module")
def store(module_lab):
    return module_lab.store()


@pytest.fixture(scope="module")
def monitor(module_lab):
    return module_lab.stand_in()


@pytest.fixture(scope="module")
def gateway(module_lab, store, monitor):
    config = module_lab.folder / "config.toml"
    config.write_text('[[api_keys]]\nname = "other"\nkey = "another-key"\nscopes = ["publish"]\n')
    return module_lab.outbound_gateway("--config", str(config), GATEWAY_REDIS_URL=store.url, MONITOR_URL=monitor.url)


@pytest.fixture
def subscriber(gateway, module_lab):
    return Subscriber(gateway, module_lab.stand_in())


@pytest.fixture
def keyed(gateway):
    headers = {"idempotency-key": str(uuid.uuid4())}
    return lambda *request, **options: gateway.api(*request, headers=headers, **options)


def requests_of(store):
    return set(store.client.keys("{custody}:request:*"))


@pytest.mark.parametrize("operation", MUTATIONS, ids=lambda operation: operation.handler.__name__)
def test_racing_copies_of_each_mutation_act_once(gateway, store, monitor, subscriber, keyed, operation):
    subject, event_id = calls.new_subject(), subscriber.publish("compliance.freeze.final")
    dismisses = operation.handler.__name__ == "dismiss_approval"
    if dismisses:
        gateway.data("POST", "/approvals", {"provider": "dfns", "subjectId": subject})
    else:
        calls.decide(gateway, "dfns", subject)
    ids = {"id": subscriber.id, "evtId": event_id, "deliveryId": subscriber.attempts(1)[0]["id"], "subjectId": subject}
    path = operation.path.removeprefix("/api/v2").replace(":path", "").format(provider="dfns", **ids)
    name = operation.handler.__name__
    body = {
        "register_approval": {"provider": "dfns", "subjectId": calls.new_subject()},
        "publish_event": {"type": "token.transfer.final", "payload": {}, "related": {"tag": subscriber.tag}},
        "recall_event": {"reason": "a mistake"},
        "dismiss_approval": {"reason": "a mistake"},
        "dismiss_approvals": {"reason": "a mistake"},
        "create_endpoint": {"url": subscriber.server.url, "subscriptions": ["nothing"]},
        "update_endpoint": {"displayName": "new"},
        "replay_events": {"evtId": event_id},
        "recover_events": {"since": "2020-01-01T00:00:00Z"},
    }.get(name)
    endpoints = store.client.hlen("{custody}:endpoints")

    with ThreadPoolExecutor(6) as pool:
        responses = list(pool.map(lambda _: keyed(operation.method, path, body), range(6)))
    assert {response.status_code for response in responses} == {operation.status}
    [first] = [response.json() for response in responses if "idempotent-replayed" not in response.headers]
    if name in ("create_endpoint", "rotate_secret"):
        assert first["data"]["signingSecret"].startswith("dalp_whsk_")
        first["data"]["signingSecret"] = None
    assert [response.json() for response in responses if "idempotent-replayed" in response.headers] == [first] * 5

    sends = name in ("publish_event", "recall_event", "replay_events", "retry_delivery", "send_test_event")
    assert len(subscriber.settled(1 + sends)) == 1 + sends
    assert store.client.hlen("{custody}:endpoints") == endpoints + (name == "create_endpoint")
    wait_for(lambda: len(monitor.signals(subject)) == 1 + (name == "redrive_approval") - dismisses)


def test_another_body_conflicts_and_another_spelling_does_not(keyed):
    def publish(payload):
        return keyed("POST", "/events", content=f'{{"type": "token.transfer.final", "payload": {payload}}}')

    first = publish('{"a": 1, "b": 0.10000000000000000001}')
    assert publish('{"b":0.10000000000000000001,"a":1}').json() == first.json()
    for other in ('{"a": 1, "b": 0.10000000000000000002}', '{"a": "1", "b": 0.10000000000000000001}'):
        assert refusal(publish(other)) == (409, "IDEMPOTENCY_KEY_REUSED")


def test_a_key_is_kept_24_hours_for_one_api_key_and_route(store, subscriber, keyed):
    before, body = requests_of(store), {"type": "token.transfer.final", "payload": {}}
    responses = [
        keyed("POST", "/events", body),
        keyed("POST", "/events", body, key="another-key"),
        keyed("POST", subscriber.path + "/test-events"),
    ]
    assert len({response.json()["data"]["evtId"] for response in responses}) == 3
    assert [store.client.ttl(key) for key in requests_of(store) - before] == [pytest.approx(86_400, abs=120)] * 3


def test_a_refusal_leaves_the_key_free(keyed):
    assert keyed("POST", "/events", {"type": "no.such.final", "payload": {}}).status_code == 400
    assert keyed("POST", "/events", {"type": "token.transfer.final", "payload": {}}).status_code == 201


@pytest.mark.parametrize("key", [b"x" * 256, b"\xe9"], ids=["long", "not ASCII"])
def test_invalid_keys(gateway, subscriber, key):
    response = gateway.api("POST", subscriber.path + "/test-events", headers={"idempotency-key": key})
    assert refusal(response) == (400, "INVALID_INPUT")


@pytest.mark.parametrize("action", ["create", "rotate-secret", "test-events"])
def test_a_request_that_died_before_its_answer_was_kept_is_not_done_twice(store, subscriber, keyed, action):
    request = (f"{subscriber.path}/{action}",)
    if action == "create":
        request = "/webhooks", {"url": subscriber.server.url, "subscriptions": ["nothing"]}
    before = requests_of(store)
    first = keyed("POST", *request).json()["data"]
    [slot] = requests_of(store) - before
    store.client.hdel(slot, "answer")
    store.client.hset(slot, "busy_until", 0)
    hidden = {"signingSecret": None} if "signingSecret" in first else {}
    assert keyed("POST", *request).json()["data"] == first | hidden
    assert len(subscriber.settled(0)) == (action == "test-events")


def test_no_secret_is_ever_written_to_the_store_or_the_log(gateway, store, module_lab, keyed):
    created = keyed("POST", "/webhooks", {"url": module_lab.stand_in().url, "subscriptions": ["nothing"]}).json()[
        "data"
    ]
    rotated = keyed("POST", f"/webhooks/{created['id']}/rotate-secret").json()["data"]
    # The append-only file holds every write, even those that were later replaced.
    written = b"".join(file.read_bytes() for file in store.folder.rglob("*.aof")) + gateway.log.encode()
    assert written.count(b'"signingSecret":null') >= 2
    for answer in (created, rotated):
        text = answer["signingSecret"].removeprefix("dalp_whsk_").encode()
        for spelling in (text, text.replace(b"/", b"\\/"), base64.b64decode(text), base64.b64encode(text)):
            assert spelling not in written
