"""The changes that each provider says a request can go through, and synthetic life cycles drawn from them."""

import uuid
from dataclasses import dataclass
from typing import Any, NamedTuple

from gateway import testing
from tests.support.calls import DOMAIN

APPROVED, REJECTED = "approved", "rejected"


@dataclass(frozen=True)
class Step:
    """One change at the provider: what it means, the callback that tells of it, and what the API answers after it."""

    decision: str | None
    final: bool
    callback: dict
    answer: dict


@dataclass(frozen=True)
class LifeCycle:
    provider: str
    subject: str
    steps: list

    @property
    def last_word(self):
        return next(step for step in reversed(self.steps) if step.decision)


class Change(NamedTuple):
    """One change of status: the event that tells of it, what the API then shows, and what the vendor means by it."""

    event: str
    status: str
    decision: str | None = None
    final: bool = False
    reason: str = ""


_UPDATED = "transaction.status.updated"
SUBMITTED = Change("transaction.created", "SUBMITTED")
CONFIRMING = Change(_UPDATED, "CONFIRMING", APPROVED, False, "PENDING_BLOCKCHAIN_CONFIRMATIONS")
COMPLETED = Change(_UPDATED, "COMPLETED", APPROVED, True, "CONFIRMED")
HELD = Change(_UPDATED, "REJECTED", REJECTED, False, "AUTO_FREEZE")
FAILED = Change(_UPDATED, "FAILED", REJECTED, True, "DROPPED_BY_BLOCKCHAIN")
COMPLETED_BUT = COMPLETED._replace(reason="COMPLETED_BUT_3RD_PARTY_FAILED")
BLOCKED = Change(_UPDATED, "BLOCKED", REJECTED, True, "BLOCKED_BY_POLICY")

POLICY = "policy.approval.resolved"
POLICY_APPROVED = Change(POLICY, "Executing", APPROVED)
SIGNED = Change("wallet.signature.signed", "Signed", APPROVED, True)
BROADCASTED = Change("wallet.transfer.broadcasted", "Broadcasted", APPROVED)
CONFIRMED = Change("wallet.transfer.confirmed", "Confirmed", APPROVED, True)
TRANSFER_FAILED = Change("wallet.transfer.failed", "Failed", REJECTED, True)
REQUESTED = Change("wallet.transfer.requested", "Pending")

_FIREBLOCKS_NEXT = {
    SUBMITTED: [CONFIRMING, CONFIRMING, HELD, FAILED],
    CONFIRMING: [CONFIRMING, HELD, HELD, COMPLETED, COMPLETED_BUT, FAILED],
    HELD: [CONFIRMING, COMPLETED, FAILED],
    COMPLETED: [None, COMPLETED_BUT, HELD, FAILED],
    COMPLETED_BUT: [None, FAILED],
    FAILED: [None, None, COMPLETED],
}


def fireblocks_step(subject, status, sub_status, at, lag=100, decision=None, final=False, **members):
    event = testing.fireblocks_event(subject, status=status, created_at=at + lag)
    event["data"] |= {"subStatus": sub_status, "lastUpdated": at} | members
    return Step(decision, final, event, event["data"])


def _fireblocks(subject, chance):
    states = [SUBMITTED]
    while state := chance.choice(_FIREBLOCKS_NEXT[states[-1]]):
        states.append(state)
    # An envelope can be made long after the next change, so envelopes are in no order.
    return [
        fireblocks_step(subject, status, sub, 1_790_000_000_000 + 100 * n, chance.randint(60, 30_000), decision, final)
        for n, (_, status, decision, final, sub) in enumerate(states)
    ]


def _ripple(subject, chance):
    ending = chance.choice(["Executed", "Executed", "Failed", "Rejected", "Expired"])
    states = [("Created", "Open", None, False)]
    states += [("Approved", "Approved", APPROVED, False)] * (ending in ("Executed", "Failed") and chance.random() < 0.7)
    states += [(ending, ending, APPROVED if ending == "Executed" else REJECTED, True), ("Closed", ending, None, False)]
    return [
        Step(
            decision,
            final,
            testing.ripple_event(subject, domain_id=DOMAIN, sequence=2**53 + 3 * n, event_type="Intent" + kind),
            {"data": {"id": subject, "state": {"status": status}}},
        )
        for n, (kind, status, decision, final) in enumerate(states)
    ]


def dfns_callback(subject: str, change: Change) -> dict[str, Any]:
    field, owner = ("transferRequest", "walletId") if subject.startswith("xfr-") else ("signatureRequest", "keyId")
    data: dict[str, Any] = {field: {"id": subject, owner: "synthetic", "status": change.status}}
    if change.event == POLICY:
        status = "Approved" if change.decision == APPROVED else "Denied"
        data = {"approval": {"status": status, "activity": {"kind": "Wallets:Sign", **data}}}
    return testing.dfns_event(subject) | {"kind": change.event, "data": data}


def _dfns(subject, chance):
    reached = [POLICY_APPROVED, BROADCASTED, CONFIRMED][: chance.randint(0, 3)]
    failure = [TRANSFER_FAILED] * (len(reached) < 3 or chance.random() < 0.2)
    request = {"id": subject, "walletId": "synthetic"}
    return [
        Step(change.decision, change.final, dfns_callback(subject, change), request | {"status": change.status})
        for change in (REQUESTED, *reached, *failure)
    ]


def draw(chance):
    provider = chance.choice(["fireblocks", "fireblocks", "ripple", "dfns"])
    subject = "xfr-" * (provider == "dfns") + str(uuid.UUID(int=chance.getrandbits(128)))
    steps = {"fireblocks": _fireblocks, "ripple": _ripple, "dfns": _dfns}[provider](subject, chance)
    return LifeCycle(provider, subject, steps)


def shuffled_with_repeats(items, chance):
    everything = [*items, *chance.choices(items, k=chance.randint(0, len(items)))] if items else []
    chance.shuffle(everything)
    return everything
