"""Synthetic life cycles, drawn from the ways in which each provider says that a request can go."""

import uuid
from dataclasses import dataclass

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


_CONFIRMING = "CONFIRMING", "PENDING_BLOCKCHAIN_CONFIRMATIONS", APPROVED, False
_HELD = "REJECTED", "AUTO_FREEZE", REJECTED, False
_COMPLETED = "COMPLETED", "CONFIRMED", APPROVED, True
_COMPLETED_BUT = "COMPLETED", "COMPLETED_BUT_3RD_PARTY_FAILED", APPROVED, True
_FAILED = "FAILED", "DROPPED_BY_BLOCKCHAIN", REJECTED, True
_SUBMITTED = "SUBMITTED", "", None, False
_FIREBLOCKS_NEXT = {
    _SUBMITTED: [_CONFIRMING, _CONFIRMING, _HELD, _FAILED],
    _CONFIRMING: [_CONFIRMING, _HELD, _HELD, _COMPLETED, _COMPLETED_BUT, _FAILED],
    _HELD: [_CONFIRMING, _COMPLETED, _FAILED],
    _COMPLETED: [None, _COMPLETED_BUT, _HELD, _FAILED],
    _COMPLETED_BUT: [None, _FAILED],
    _FAILED: [None, None, _COMPLETED],
}


def fireblocks_step(subject, status, sub_status, at, lag=100, decision=None, final=False, **members):
    event = testing.fireblocks_event(subject, status=status, created_at=at + lag)
    event["data"] |= {"subStatus": sub_status, "lastUpdated": at} | members
    return Step(decision, final, event, event["data"])


def _fireblocks(subject, chance):
    states = [_SUBMITTED]
    while state := chance.choice(_FIREBLOCKS_NEXT[states[-1]]):
        states.append(state)
    # An envelope can be made long after the next change, so envelopes are in no order.
    return [
        fireblocks_step(subject, status, sub, 1_790_000_000_000 + 100 * n, chance.randint(60, 30_000), decision, final)
        for n, (status, sub, decision, final) in enumerate(states)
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


def _dfns(subject, chance):
    def step(kind, status, decision, final):
        request = {"id": subject, "walletId": "wa-1", "status": status}
        data = {"transferRequest": request}
        if kind.startswith("policy"):
            data = {"approval": {"status": "Approved", "activity": {"kind": "Wallets:Sign", **data}}}
        return Step(decision, final, testing.dfns_event(subject) | {"kind": kind, "data": data}, request)

    good = [
        step("policy.approval.resolved", "Executing", APPROVED, False),
        step("wallet.transfer.broadcasted", "Broadcasted", APPROVED, False),
        step("wallet.transfer.confirmed", "Confirmed", APPROVED, True),
    ]
    reached = good[: chance.randint(0, 3)]
    failure = [step("wallet.transfer.failed", "Failed", REJECTED, True)] * (len(reached) < 3 or chance.random() < 0.2)
    return [step("wallet.transfer.requested", "Pending", None, False), *reached, *failure]


def draw(chance):
    provider = chance.choice(["fireblocks", "fireblocks", "ripple", "dfns"])
    subject = "xfr-" * (provider == "dfns") + str(uuid.UUID(int=chance.getrandbits(128)))
    steps = {"fireblocks": _fireblocks, "ripple": _ripple, "dfns": _dfns}[provider](subject, chance)
    return LifeCycle(provider, subject, steps)


def shuffled_with_repeats(items, chance):
    everything = [*items, *chance.choices(items, k=chance.randint(0, len(items)))] if items else []
    chance.shuffle(everything)
    return everything
