"""The checker. It knows what the providers decided and what arrived, and takes the gateway's word for nothing."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from benchmarks.faults.plan import Truth

# Each subscriber, and the providers in its scope.
SUBSCRIBERS = {"all": ("ripple", "fireblocks", "dfns"), "dfns": ("dfns",)}
MUST_BE_ZERO = ("decisions lost", "decisions wrong", "forgeries accepted", "events missing", "events misdelivered")


@dataclass(frozen=True)
class Heard:
    signal: dict[str, Any]
    store_was_away: bool


@dataclass
class Books:
    truths: Mapping[str, Truth]
    forged: set[tuple[str, str]] = field(default_factory=set)
    heard: dict[str, list[Heard]] = field(default_factory=lambda: defaultdict(list))
    # By subscriber and subject.
    delivered: dict[tuple[str, str], list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    senders: Counter[str] = field(default_factory=Counter)

    def audit(self) -> Counter[str]:
        found = Counter(dict.fromkeys(MUST_BE_ZERO, 0))
        found["forgeries accepted"] = self.senders["forgeries not refused"]
        found["decisions wrong"] = len(self.heard.keys() - self.truths.keys())
        for subject, truth in self.truths.items():
            found.update(self._audit_signals(subject, truth))
            found.update(self._audit_events(subject, truth))
        return found

    def _audit_signals(self, subject: str, truth: Truth) -> dict[str, int]:
        heard = self.heard.get(subject, [])
        told = [entry.signal["decision"] for entry in heard]
        untrue = [decision for decision in told if decision not in truth.decisions]
        forged = sum((subject, decision) in self.forged for decision in untrue)
        ids = {entry.signal["decision"]: entry.signal["id"] for entry in heard}
        # After the first decision, the other one must say what it supersedes, and be the later of the two.
        unordered = (
            [
                entry
                for entry in heard
                if entry.signal["decision"] != told[0]
                and (entry.signal["supersedes"] != ids[told[0]] or entry.signal["decision"] != truth.decisions[-1])
            ]
            if truth.decisions
            else []
        )
        blind = any(entry.store_was_away for entry in heard)
        mislabelled = [
            entry
            for entry in heard
            if entry.signal["id"] != ids[entry.signal["decision"]]
            or entry.signal["provider"] != truth.provider
            or (entry.signal["supersedes"] and len(truth.decisions) < 2)
        ]
        return {
            # An approval that a failure overtook is stale, so only the last word is owed.
            "decisions lost": bool(truth.decisions) and truth.decisions[-1] not in told,
            "decisions wrong": len(untrue) - forged + len(mislabelled) + (0 if blind else len(unordered)),
            "forgeries accepted": forged,
            "signals repeated": len(told) - len(set(told)),
            "approvals signalled out of order while the store was away": blind and bool(unordered),
        }

    def _audit_events(self, subject: str, truth: Truth) -> Counter[str]:
        found: Counter[str] = Counter()
        anywhere = {event["evt_id"] for name in SUBSCRIBERS for event in self.delivered.get((name, subject), [])}
        for name, providers in SUBSCRIBERS.items():
            events = self.delivered.get((name, subject), [])
            if truth.provider not in providers or not truth.decisions:
                found["events misdelivered"] += len(events)
                continue
            distinct = {event["evt_id"]: event for event in events}
            story = [
                (e["lifecycle_state"], e["payload"]["decision"])
                for e in sorted(distinct.values(), key=lambda e: e["seq"])
            ]
            first, last = truth.decisions[0], truth.decisions[-1]
            possible = [[("final", last)], [("final", first), ("retracted", first), ("final", last)]][
                : len(truth.decisions)
            ]
            found["events missing"] += len(anywhere - distinct.keys()) or story not in possible
            found["deliveries repeated"] += len(events) - len(distinct)
        return found
