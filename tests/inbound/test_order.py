"""Duplicates, order and reversals, as a monitor and a subscriber see them."""

import pytest

from tests.support.calls import DOMAIN, approval, decide, new_subject
from tests.support.processes import wait_for


@pytest.fixture(scope="module")
def monitor(module_lab):
    return module_lab.stand_in()


@pytest.fixture(scope="module")
def gateway(module_lab, monitor):
    return module_lab.outbound_gateway(MONITOR_URL=monitor.url)


def ripple(gateway, subject, *events, domain=DOMAIN):
    sent = [
        decide(gateway, "ripple", subject, domain_id=domain, event_type=f"Intent{kind}", sequence=n)
        for kind, n in events
    ]
    return [outcome for _, outcome in sent]


def told(monitor, subject):
    return [(signal["decision"], signal["supersedes"] is not None) for signal in monitor.signals(subject, 200)]


@pytest.mark.parametrize("base", [0, 2**53, 2**63 - 3])
def test_only_a_higher_sequence_is_dispatched_again(gateway, monitor, base):
    events = ("Approved", base), ("Approved", base), ("Updated", base + 2), ("Executed", base + 1), ("Approved", base)
    subject = new_subject()
    assert ripple(gateway, subject, *events) == ["dispatched", "duplicate", "intermediate", "dispatched", "duplicate"]
    assert [signal["sequence"] for signal in monitor.signals(subject)] == [base, base + 1]


def test_a_lower_sequence_of_another_intent_or_domain_is_no_duplicate(gateway):
    subject = new_subject()
    assert ripple(gateway, subject, ("Executed", 9)) == ["dispatched"]
    assert ripple(gateway, new_subject(), ("Executed", 1)) == ["dispatched"]
    assert ripple(gateway, subject, ("Rejected", 1), domain="another") == ["dispatched"]
    assert approval(gateway, "ripple", subject, domainId="another")["reversal"] is None


def test_without_a_domain_the_same_decision_is_a_duplicate(gateway):
    outcomes = ripple(gateway, new_subject(), ("Approved", 5), ("Executed", 6), ("Failed", 4), domain=None)
    assert outcomes == ["dispatched", "duplicate", "stale"]


def test_closed_is_ignored_after_an_approval(gateway, monitor):
    assert ripple(gateway, subject := new_subject(), ("Executed", 1), ("Closed", 2)) == ["dispatched", "intermediate"]
    assert told(monitor, subject) == [("approved", False)]


def test_executed_reverses_a_closed_that_overtook_it(gateway, monitor):
    events = ("Closed", 7), ("Approved", 5), ("Executed", 6), ("Executed", 6), ("Closed", 7)
    subject = new_subject()
    assert ripple(gateway, subject, *events) == ["dispatched", "stale", "dispatched", "duplicate", "intermediate"]
    assert told(monitor, subject) == [("rejected", False), ("approved", True)]


def test_closed_can_be_ignored_altogether(lab):
    assert ripple(lab.gateway(RIPPLE_ON_CLOSED="ignore"), "intent", ("Closed", 1)) == ["intermediate"]


def test_fireblocks_goes_by_created_at(gateway, monitor):
    subject = new_subject()
    steps = [("CONFIRMING", 20), ("FAILED", 10), ("COMPLETED", 30), ("FAILED", 40), ("REJECTED", 50)]
    outcomes = [decide(gateway, "fireblocks", subject, status=status, created_at=at)[1] for status, at in steps]
    assert outcomes == ["dispatched", "stale", "duplicate", "dispatched", "duplicate"]
    assert told(monitor, subject) == [("approved", False), ("rejected", True)]


def test_a_setting_adds_approving_statuses(lab):
    gateway = lab.gateway(FIREBLOCKS_EXTRA_APPROVED_STATUSES="signed")
    assert decide(gateway, "fireblocks", "tx", status="SIGNED") == (200, "dispatched")
    assert approval(gateway, "fireblocks", "tx")["status"] == "approved"


def test_a_dfns_approval_after_a_failure_is_stale(gateway):
    subject = new_subject()
    assert [decide(gateway, "dfns", subject, d)[1] for d in ("rejected", "approved")] == ["dispatched", "stale"]


def test_a_reversal_is_stored_signalled_counted_and_retracted(gateway, monitor, lab):
    subscriber, subject = lab.stand_in(), new_subject()
    gateway.data("POST", "/webhooks", {"url": subscriber.url, "scopes": {"subjectId": [subject]}})
    before = gateway.metric('reversals_total{provider="dfns"}')
    for decision in ("approved", "rejected", "rejected", "approved"):
        decide(gateway, "dfns", subject, decision)

    first, second = monitor.signals(subject)
    assert second["supersedes"] == first["id"] != second["id"]
    stored = approval(gateway, "dfns", subject)
    assert (stored["status"], stored["decision"], stored["reversal"]) == ("approved", first, second)
    assert gateway.metric('reversals_total{provider="dfns"}') == before + 1
    assert any("warning" in line and "reversal" in line and subject in line for line in gateway.log.splitlines())
    final, retracted, new = sorted((r.json for r in subscriber.wait_for_requests(3)), key=lambda event: event["seq"])
    assert [event["lifecycle_state"] for event in (final, retracted, new)] == ["final", "retracted", "final"]
    del first["details"], second["details"]  # They are personal, so only an outcome has them.
    assert (final["payload"], retracted["supersedes"], new["payload"]) == (first, final["evt_id"], second)


def test_a_reversal_waits_for_the_decision_that_it_supersedes(gateway, monitor):
    subject = new_subject()
    monitor.answer = 503
    assert [decide(gateway, "dfns", subject, d)[0] for d in ("approved", "rejected")] == [503, 503]
    assert {signal["decision"] for signal in monitor.signals(subject)} == {"approved"}
    monitor.answer = 200
    wait_for(lambda: len(told(monitor, subject)) == 2)
    assert told(monitor, subject) == [("approved", False), ("rejected", True)]
