"""Holds the Lua scripts to a small pure model of the order rules."""

import json
import uuid
from dataclasses import dataclass, field

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.store.events import time_range
from gateway.store.queues import Leased
from tests.support.entries import entry

pytestmark = pytest.mark.anyio


@dataclass(frozen=True)
class Event:
    decision: str
    order: int | None
    guessed: bool = False
    conclusive: bool = False


@dataclass
class Model:
    sequenced: bool
    first: Event | None = None
    orders: list = field(default_factory=list)
    signals: list = field(default_factory=list)  # (decision, order), in the order that the monitor must get them

    def take(self, event):
        verdict = self.judge(event)
        self.first = self.first or event
        if verdict in ("decided", "advanced", "reversal"):
            self.signals.append((event.decision, event.order if self.sequenced else None))
        if verdict not in ("stale", "ignored") and event.order is not None:
            self.orders.append(event.order)
        return verdict

    def judge(self, event):
        if self.first is None:
            return "decided"
        known = {decision for decision, _ in self.signals}
        if event.guessed and "approved" in known:
            return "ignored"
        lead = event.order - max(self.orders) if event.order is not None and self.orders else None
        if event.decision in known:
            return "advanced" if self.sequenced and lead is not None and lead > 0 else "repeat"
        earlier = lead is not None and (lead <= 0 if self.sequenced else lead < 0)
        return "stale" if earlier and not (self.first.guessed and event.conclusive) else "reversal"


# Neighbours above 2**53 are equal as Lua numbers, and 9 sorts after 10 as plain text.
orders = st.sampled_from([None, -1, 0, 1, 9, 10, 2**53, 2**53 + 1, 2**63 - 2, 2**63 - 1])
events = st.builds(Event, st.just("approved"), orders, conclusive=st.booleans()) | st.builds(
    Event, st.just("rejected"), orders, guessed=st.booleans()
)
histories = st.lists(events, min_size=1, max_size=5).flatmap(
    lambda pool: st.lists(st.tuples(st.sampled_from(pool), st.booleans()), min_size=1, max_size=12)
)


@settings(max_examples=400)
@given(history=histories, sequenced=st.booleans())
async def test_any_order_and_repetition(store, history, sequenced):
    subject, model, heard = uuid.uuid4().hex, Model(sequenced), []
    since = await store.events.last_seq()

    async def signal(leased, monitor_is_up):
        while leased:
            if monitor_is_up:
                heard.append(json.loads(leased.item.next_signal()[1].body))
            result = "settled" if monitor_is_up else "retryable"
            leased = await store.approvals.finish_signal(leased, result, "", retry=60, lease=60, unmatched_for=600)

    for event, monitor_is_up in history:
        details = {"order": event.order, "guessed": event.guessed, "conclusive": event.conclusive}
        sequence = event.order if sequenced else None
        recorded = await store.approvals.record(
            entry(subject, event.decision, "ripple", "d", sequence=sequence, **details), lease=60
        )
        assert recorded.verdict == model.take(event)
        assert recorded.approval.status == model.first.decision
        if recorded.token:
            await signal(Leased(recorded.approval, recorded.token), monitor_is_up)
    await store.approvals.hurry_signals(1000)
    for leased in await store.approvals.claim_signals(10, 60):
        await signal(leased, True)

    assert [(signal["decision"], signal["sequence"]) for signal in heard] == model.signals
    assert [signal["supersedes"] for signal in heard] == [
        None if s["id"] == heard[0]["id"] else heard[0]["id"] for s in heard
    ]
    assert (await store.approvals.unsettled()).count == 0
    indexes, _, end = time_range(await store.events.types(), 0, 2**42)
    emitted = [
        json.loads(event.body)["lifecycle_state"]
        for _, event in await store.events.read(indexes, f"{since + 1:016}", end, 9)
    ]
    assert emitted == (["final", "retracted", "final"] if len({signal["id"] for signal in heard}) == 2 else ["final"])
