"""What the providers decide, and the calls that tell of it."""

import random
from dataclasses import dataclass
from typing import Any

from gateway import testing

PROVIDERS = ("ripple", "fireblocks", "dfns")
DOMAIN = "fault-run"
# A call is moved up to this many approvals from its place.
SHUFFLE = 300


@dataclass(frozen=True)
class Truth:
    provider: str
    decisions: tuple[str, ...]  # In the provider's order. Empty for an approval that only a forger speaks of.


@dataclass(frozen=True)
class Call:
    provider: str
    subject: str
    decision: str
    step: int
    forged: bool = False

    def payload(self) -> dict[str, Any]:
        """Made anew for each attempt, since a DFNS retry has a new id."""
        if self.provider == "ripple":
            return testing.ripple_event(self.subject, self.decision, domain_id=DOMAIN, sequence=2**60 + self.step)
        if self.provider == "fireblocks":
            return testing.fireblocks_event(self.subject, self.decision, created_at=1_790_000_000_000 + self.step)
        return testing.dfns_event(self.subject, self.decision)


def make_plan(approvals: int, chance: random.Random) -> tuple[dict[str, Truth], list[Call]]:
    truths: dict[str, Truth] = {}
    placed: list[tuple[float, Call]] = []
    for number in range(approvals):
        provider, subject = PROVIDERS[number % 3], f"sig-{number}"
        [decisions] = chance.choices([("approved",), ("rejected",), ("approved", "rejected")], [70, 25, 5])
        truths[subject] = Truth(provider, decisions)
        calls = [Call(provider, subject, "pending", 0)] * (chance.random() < 0.2)
        for step, decision in enumerate(decisions, 1):
            calls += [Call(provider, subject, decision, step)] * chance.choice([1, 1, 2, 3])
        if decisions == ("rejected",) and chance.random() < 0.4:
            calls.append(Call(provider, subject, "approved", 9, forged=True))
        if chance.random() < 0.05:
            truths[f"sig-phantom-{number}"] = Truth(provider, ())
            calls.append(Call(provider, f"sig-phantom-{number}", "approved", 9, forged=True))
        # Some copies come at the same moment, and the rest far apart.
        together = number + chance.uniform(0, SHUFFLE)
        placed += [(together if chance.random() < 0.4 else number + chance.uniform(0, SHUFFLE), call) for call in calls]
    return truths, [call for _, call in sorted(placed, key=lambda entry: entry[0])]
