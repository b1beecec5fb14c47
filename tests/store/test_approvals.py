"""Leases, long waits, paging and retention, on the store itself."""

import asyncio
import json
import random
import time
from datetime import datetime

import pytest

from gateway.providers.model import ApprovalRef, Progress
from gateway.providers.payload import timestamp
from gateway.store.events import time_range
from gateway.store.queues import Leased
from gateway.store.records import Job, NewEvent
from tests.support.entries import entry

pytestmark = pytest.mark.anyio
PROVIDERS = ("ripple", "fireblocks", "dfns")


async def until(ask):
    async with asyncio.timeout(10):
        while not (found := await ask()):
            await asyncio.sleep(0.002)
    return found


async def finish(store, leased, result, unmatched_for=600):
    return await store.approvals.finish_signal(leased, result, "", retry=0.001, lease=60, unmatched_for=unmatched_for)


async def test_a_lease_passes_on_and_its_old_holder_changes_nothing(store):
    recorded = await store.approvals.record(entry("sig-1"), lease=0.05)
    [taken_over] = await until(lambda: store.approvals.claim_signals(9, 60))
    assert await store.approvals.claim_signals(9, 60) == []
    await finish(store, Leased(recorded.approval, recorded.token), "refused")
    assert (await store.approvals.get(recorded.approval.ref)).dispatch == "pending"
    await finish(store, taken_over, "settled")
    assert (await store.approvals.get(recorded.approval.ref)).dispatch == "settled"


async def test_unmatched_is_parked_after_its_time_and_kept(store):
    ref = (await store.approvals.record(entry("sig-1"))).approval.ref
    while (await store.approvals.unsettled()).count:
        [leased] = await until(lambda: store.approvals.claim_signals(9, 60))
        await finish(store, leased, "unmatched", unmatched_for=0.2)
    await store.sweep()
    parked = await store.approvals.get(ref)
    assert (parked.dispatch, parked.signals[0].queued) == ("unmatched", False)
    assert parked.signals[0].attempts > 1


async def test_a_watch_is_given_up_visibly(store):
    ref = ApprovalRef("dfns", "sig-1")
    await store.approvals.watch(Progress(ref, "requested"), 0.001)
    [leased] = await until(lambda: store.approvals.claim_polls("dfns", 9, 60, 600, 10))
    assert (
        await store.approvals.finish_poll(leased, "polling", "Pending", retry=0.001, give_up_after=0.001) == "given_up"
    )
    assert (await store.approvals.get(ref)).timeline[-1].kind == "given_up"


async def test_one_approval_cannot_grow_without_bound(store):
    for sequence in range(100):
        recorded = await store.approvals.record(
            entry("i", "approved", "ripple", "d", sequence=sequence, order=sequence)
        )
    assert (len(recorded.approval.signals), len(recorded.approval.timeline)) == (16, 40)
    assert recorded.approval.timeline[0].kind == "decided"


async def test_pages_merge_the_filters_newest_first_at_any_offset(store):
    choose, written = random.Random(1).choice, []
    for number in range(120):
        new = entry(f"s{number}", choose(["approved", "rejected"]), choose(PROVIDERS))
        written.insert(0, (await store.approvals.record(new, builtin=choose([True, False]))).approval)
    for providers, status, dispatch in [
        (PROVIDERS, None, None),
        (["dfns"], None, "settled"),
        (PROVIDERS, "rejected", None),
    ]:
        fitting = [
            a
            for a in written
            if a.provider in providers and status in (None, a.status) and dispatch in (None, a.dispatch)
        ]
        for offset in (0, 1, 17, len(fitting) - 1, 500):
            page = await store.approvals.page(providers, status, dispatch, offset, 7)
            assert (page.items, page.total) == (fitting[offset : offset + 7], len(fitting))


async def test_what_has_settled_expires_with_its_indexes_and_nothing_else_does(store, shared_server):
    for number in range(450):
        await store.approvals.record(entry(f"s{number}", external_id=f"e{number}"), builtin=True)
    await store.approvals.record(entry("s0", "rejected"), builtin=True)

    async def swept_down_to(*kinds):
        await store.sweep()
        return {key.split(":")[1] for key in shared_server.client.keys(store.link.prefix + "*")} == {"seq", *kinds}

    await until(swept_down_to)
    await store.approvals.record(entry("unsettled"))
    await store.approvals.register(ApprovalRef("dfns", "pending"), {}, None, "a key", None)
    await until(lambda: swept_down_to("approval", "approvals", "search", "unsettled", "due"))
    page = await store.approvals.page(PROVIDERS, None, None, 0, 9)
    assert [approval.subject_id for approval in page.items] == ["pending", "unsettled"]


async def test_an_events_time_is_its_seq(store):
    await store.approvals.record(entry("sig-1"))
    [(_, event)] = await store.events.read(*time_range(["custody.approval.final"], 0, 2**42), 9)
    envelope = json.loads(event.body)
    assert envelope["created_at"] == timestamp(envelope["seq"] // 1000)
    assert abs(datetime.fromisoformat(envelope["created_at"]).timestamp() - time.time()) < 60


async def test_a_redrive_during_a_signal_leaves_the_last_word_last(store):
    first = await store.approvals.record(entry("sig-1"), lease=60)
    await finish(store, Leased(first.approval, first.token), "refused")
    reversal = await store.approvals.record(entry("sig-1", "rejected"), lease=60)
    await store.approvals.redrive(first.approval.ref, "operation", "a key")
    leased, heard = Leased(reversal.approval, reversal.token), []
    while leased:
        heard.append(leased.item.next_signal()[1].decision)
        leased = await finish(store, leased, "settled")
    assert heard == ["rejected", "approved", "rejected"]
    assert (await store.approvals.get(first.approval.ref)).dispatch == "settled"


async def test_a_key_id_that_comes_during_a_poll_keeps_the_watch_going(store):
    ref = ApprovalRef("dfns", "sig-1")
    await store.approvals.watch(Progress(ref, "requested"), 0.001)
    [leased] = await until(lambda: store.approvals.claim_polls("dfns", 9, 60, 600, 10))
    await store.approvals.register(ref, {"keyId": "key-1"}, 0.001, "a key", None)
    assert await store.approvals.finish_poll(leased, "not_pollable", "no key", retry=1, give_up_after=60) == "polling"


async def test_an_event_is_never_written_over(store):
    event_id = (await store.approvals.record(entry("sig-1"))).approval.event_id
    before = await store.events.get(event_id)
    job = Job(f"whe_1:{event_id}", event_id, "webhook.test", 0)
    await store.deliveries.enqueue("operation", job, NewEvent(event_id, "webhook.test", '"payload":{}', direct=True))
    assert await store.events.get(event_id) == before
