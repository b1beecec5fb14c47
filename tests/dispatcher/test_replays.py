import pytest

from tests.dispatcher.subscribers import refusal


def originals(requests):
    return sorted(request.json["replay_of"] for request in requests)


def test_a_replay_is_a_new_envelope_and_changes_nothing(gateway, subscribe):
    subscriber = subscribe()
    other = subscribe(scopes={"tag": [subscriber.tag]})
    event_id = subscriber.publish(chainId=1, blockNumber=5)
    subscriber.settled(1)
    other.settled(1)
    proof = gateway.data("GET", f"/webhooks/events/{event_id}/chain-of-custody")

    response = gateway.api("POST", subscriber.path + "/replays", {"evtId": event_id, "chainId": 1})
    started = response.json()["data"]
    assert (response.status_code, started.pop("replayId")[:4]) == (202, "whp_")
    assert started == {"endpointId": subscriber.id, "eventsEnqueued": 1}
    original, copy = subscriber.settled(2)
    assert copy.headers["webhook-id"] == copy.json["evt_id"] != event_id
    own = {name: copy.json[name] for name in ("evt_id", "seq", "created_at")}
    first = {"replay_of": event_id} | {f"original_{name}": original.json[name] for name in ("seq", "created_at")}
    assert copy.json == original.json | own | first | {"is_replay": True}
    assert gateway.data("GET", f"/webhooks/events/{event_id}/chain-of-custody") == proof

    subscriber.post("replays", {"evtId": copy.json["evt_id"]})
    assert subscriber.settled(3)[2].json.items() >= first.items()
    assert len(other.server.requests) == 1
    assert subscribe().post("replays", {"evtId": event_id})["eventsEnqueued"] == 0
    chainless = subscriber.publish()
    for body in ({"evtId": event_id, "chainId": 2}, {"evtId": chainless, "chainId": 1}, {"evtId": "evt_unknown"}):
        assert refusal(gateway.api("POST", subscriber.path + "/replays", body)) == (404, "NOT_FOUND")


def test_a_block_range_includes_both_ends_and_what_supersedes(subscribe):
    subscriber = subscribe()
    chain = subscriber.tag
    events = {block: subscriber.publish(chainId=chain, blockNumber=block) for block in (0, 9, 10, 100, 101)}
    retraction = subscriber.publish("token.transfer.retracted", supersedes=events[10])
    subscriber.publish(chainId="another", blockNumber=10)
    subscriber.publish("token.transfer.provisional", chainId=chain, blockNumber=10)
    subscriber.settled(7)

    closed = subscriber.post("replays", {"chainId": chain, "fromBlock": 9, "toBlock": 100})
    assert (closed["eventsEnqueued"], "snapshotToBlock" in closed) == (4, False)
    assert originals(subscriber.settled(11)[7:]) == sorted([events[9], events[10], events[100], retraction])
    opened = subscriber.post("replays", {"chainId": chain, "fromBlock": 100})
    assert (opened["eventsEnqueued"], opened["snapshotToBlock"]) == (2, 101)
    assert originals(subscriber.settled(13)[11:]) == sorted([events[100], events[101]])


def test_a_stretch_of_time_includes_both_ends_and_no_replay(subscribe):
    subscriber = subscribe()
    events = [subscriber.received(subscriber.publish()).json for _ in range(4)]
    subscriber.post("replays", {"since": events[1]["created_at"], "until": events[2]["created_at"]})
    assert originals(subscriber.settled(6)[4:]) == sorted(event["evt_id"] for event in events[1:3])
    assert subscriber.post("replays", {"since": events[1]["created_at"]})["eventsEnqueued"] == 3
    assert subscriber.post("replays", {"since": "9999-01-01T00:00:00Z"})["eventsEnqueued"] == 0


def test_a_range_of_several_pages(subscribe):
    publisher = subscribe(subscriptions=["nothing"])
    chain, kinds = publisher.tag, ("token.transfer.final", "compliance.freeze.final")
    events = [
        publisher.publish(kinds[n % 2], related={"third": n % 3}, chainId=chain, blockNumber=n // 7) for n in range(230)
    ]
    publisher.patch(subscriptions=["*"])
    publisher.received(publisher.publish())  # Now the outbox holds none of those.
    whole, narrow = subscribe(scopes={}), subscribe(scopes={"third": [0]})

    started = whole.post("replays", {"chainId": chain, "fromBlock": 0})
    assert (started["eventsEnqueued"], "eventsEnqueuedIsUpperBound" in started) == (230, False)
    assert originals(whole.settled(230)) == sorted(events)
    started = narrow.post("replays", {"chainId": chain, "fromBlock": 0})
    assert (started["eventsEnqueued"] >= 77, started["eventsEnqueuedIsUpperBound"]) == (True, True)
    assert originals(narrow.settled(77)) == sorted(events[::3])


def test_over_10000_blocks_need_confirming(gateway, subscribe):
    path, blocks = subscribe().path + "/replays", {"chainId": "quiet", "fromBlock": 1}
    assert gateway.api("POST", path, blocks | {"toBlock": 10_000}).status_code == 202
    assert refusal(gateway.api("POST", path, blocks | {"toBlock": 10_001})) == (400, "RANGE_TOO_LARGE")
    assert gateway.api("POST", path, blocks | {"toBlock": 2**53, "confirmLargeRange": True}).status_code == 202


@pytest.mark.parametrize(
    "body",
    [
        {},
        {"fromBlock": 1},
        {"toBlock": 1, "chainId": 1},
        {"fromBlock": 2, "toBlock": 1, "chainId": 1},
        {"evtId": "evt_1", "fromBlock": 1, "chainId": 1},
        {"since": "2030-01-01T00:00:00"},
        {"since": "2030-01-02T00:00:00Z", "until": "2030-01-01T00:00:00Z"},
    ],
    ids=str,
)
def test_invalid_ranges(gateway, subscribe, body):
    assert refusal(gateway.api("POST", subscribe().path + "/replays", body)) == (400, "INVALID_INPUT")


def test_large_events_are_replayed_in_smaller_pages(subscribe):
    subscriber = subscribe()
    events = [
        subscriber.publish(payload={"x": "x" * 120_000}, chainId=subscriber.tag, blockNumber=1) for _ in range(20)
    ]
    subscriber.settled(20)
    started = subscriber.post("replays", {"chainId": subscriber.tag, "fromBlock": 1})
    assert (started["eventsEnqueued"], started["eventsEnqueuedIsUpperBound"]) == (20, True)
    assert originals(subscriber.settled(40)[20:]) == sorted(events)
