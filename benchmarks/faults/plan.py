"""What the providers decide, and the order in which their calls tell of it. This is the checker's only oracle."""

import random
import uuid
from dataclasses import dataclass
from typing import NamedTuple

from tests.support.life_cycles import (
    APPROVED,
    BLOCKED,
    BROADCASTED,
    COMPLETED,
    COMPLETED_BUT,
    CONFIRMED,
    CONFIRMING,
    FAILED,
    HELD,
    POLICY,
    POLICY_APPROVED,
    REJECTED,
    REQUESTED,
    SIGNED,
    SUBMITTED,
    TRANSFER_FAILED,
    Change,
)

# A call is moved up to this many life cycles from its place.
SHUFFLE = 300


class Account(NamedTuple):
    """A default account has API credentials, so it is polled and swept. A named one has nothing but its callbacks."""

    provider: str
    name: str | None

    @property
    def has_api(self) -> bool:
        return self.name is None


CALLBACKS_ONLY = "bare"
# Most go where no poll or sweep can hide a loss. DFNS has the most, since its calls cost the least.
SHARES = {
    Account(provider, name): share
    for provider, without_api in (("ripple", 20), ("fireblocks", 17), ("dfns", 60))
    for name, share in ((None, 1), (CALLBACKS_ONLY, without_api))
}


CREATED = Change("IntentCreated", "Open")
INTENT_APPROVED = Change("IntentApproved", "Approved", APPROVED)
EXECUTED = Change("IntentExecuted", "Executed", APPROVED, True)
INTENT_FAILED = Change("IntentFailed", "Failed", REJECTED, True)
_RIPPLE = {
    (EXECUTED,): 10,
    (INTENT_APPROVED, EXECUTED): 50,
    (CREATED, INTENT_APPROVED, EXECUTED, Change("IntentClosed", "Executed")): 5,
    (INTENT_APPROVED, INTENT_FAILED): 20,
    (CREATED, INTENT_APPROVED, INTENT_FAILED, Change("IntentClosed", "Failed")): 3,
    (CREATED, Change("IntentRejected", "Rejected", REJECTED, True)): 5,
    (Change("IntentExpired", "Expired", REJECTED, True),): 5,
    (INTENT_APPROVED,): 2,
}
# Ripple's own events do not say that an intent was rejected, so only its API can.
_RIPPLE_WITH_API = _RIPPLE | {(CREATED, Change("IntentClosed", "Rejected", REJECTED, True)): 10}

_FIREBLOCKS = {
    (CONFIRMING, COMPLETED): 25,
    (SUBMITTED, CONFIRMING, COMPLETED): 5,
    (SUBMITTED, BLOCKED): 4,
    (CONFIRMING, FAILED): 8,
    (CONFIRMING, COMPLETED, FAILED): 8,
    (CONFIRMING, COMPLETED, COMPLETED_BUT): 5,
    (CONFIRMING, HELD): 2,
    (CONFIRMING, COMPLETED, HELD): 2,
    (CONFIRMING, HELD, COMPLETED): 15,
    (CONFIRMING, HELD, CONFIRMING, COMPLETED): 15,
    (CONFIRMING, HELD, COMPLETED, FAILED): 6,
    (CONFIRMING, HELD, CONFIRMING, FAILED): 5,
}

_DFNS = {
    (SIGNED,): 5,
    (POLICY_APPROVED, SIGNED): 15,
    (POLICY_APPROVED, Change("wallet.signature.failed", "Failed", REJECTED, True)): 8,
    (Change(POLICY, "Rejected", REJECTED, True), Change("wallet.signature.rejected", "Rejected", REJECTED, True)): 8,
    (BROADCASTED,): 2,
    (BROADCASTED, TRANSFER_FAILED): 7,
    (POLICY_APPROVED, BROADCASTED, CONFIRMED): 90,
    (POLICY_APPROVED, BROADCASTED, TRANSFER_FAILED): 15,
    (REQUESTED, POLICY_APPROVED, BROADCASTED, CONFIRMED): 5,
}


@dataclass(frozen=True, slots=True)
class LifeCycle:
    account: Account
    subject: str
    changes: tuple[Change, ...]  # In the provider's order. Empty where only a forger speaks of the subject.

    @property
    def words(self) -> list[Change]:
        """The changes that approve or reject. Each counts as one decision."""
        return [change for change in self.changes if change.decision]


class Call(NamedTuple):
    life: LifeCycle
    step: int | None  # Which change it tells of. None is a forgery.


class Plan:
    def __init__(self, chance: random.Random) -> None:
        self.lives: dict[str, LifeCycle] = {}
        self.decisions = 0
        self._chance = chance

    def calls_for(self, decisions: int) -> list[Call]:
        """Draws life cycles until they hold that many decisions, and shuffles their calls."""
        chance, placed, number = self._chance, list[tuple[float, Call]](), 0
        shuffle = min(SHUFFLE, decisions / 10)
        while self.decisions < decisions:
            [account] = chance.choices(list(SHARES), list(SHARES.values()))
            calls = self.draw(account)
            if chance.random() < 0.02:
                calls.append(Call(calls[0].life, None))
            if chance.random() < 0.01:
                calls.append(Call(self._add(account, ()), None))
            # Some come at the same moment, and the rest far apart.
            together, number = chance.uniform(0, shuffle), number + 1
            placed += [(number + (together if chance.random() < 0.4 else chance.uniform(0, shuffle)), c) for c in calls]
        return [call for _, call in sorted(placed, key=lambda entry: entry[0])]

    def draw(self, account: Account) -> list[Call]:
        """The calls of one new life cycle, with repeats and in any order."""
        ripple = _RIPPLE_WITH_API if account.has_api else _RIPPLE
        kinds = {"ripple": ripple, "fireblocks": _FIREBLOCKS, "dfns": _DFNS}[account.provider]
        [changes] = self._chance.choices(list(kinds), list(kinds.values()))
        life = self._add(account, changes)
        copies = self._chance.choices([1, 2, 3], [90, 8, 2], k=len(changes))
        calls = [Call(life, step) for step, count in enumerate(copies) for _ in range(count)]
        self._chance.shuffle(calls)
        return calls

    def _add(self, account: Account, changes: tuple[Change, ...]) -> LifeCycle:
        subject = str(uuid.UUID(int=self._chance.getrandbits(128), version=4))
        if account.provider == "dfns":
            subject = ("xfr-" if any(".transfer." in change.event for change in changes) else "sig-") + subject
        life = self.lives[subject] = LifeCycle(account, subject, changes)
        self.decisions += len(life.words)
        return life
