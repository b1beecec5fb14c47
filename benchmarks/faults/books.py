"""The checker. It knows each life cycle and what arrived, and takes the gateway's word for nothing."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from enum import StrEnum
from itertools import pairwise
from typing import Any, NamedTuple

from benchmarks.faults.plan import LifeCycle
from tests.support.calls import DECIDING
from tests.support.life_cycles import APPROVED, Change

# Every forgery carries one of these, so that its word is known wherever it shows.
FORGED_EXTERNAL_ID, FORGED_SEQUENCE = "forged", 2**62


class Subscriber(NamedTuple):
    providers: tuple[str, ...]
    subscriptions: tuple[str, ...]
    families: tuple[str, ...]  # What it is owed.


SUBSCRIBERS = {
    "everything": Subscriber(DECIDING, ("custody.approval.*", "custody.outcome.*"), ("approval", "outcome")),
    "wildcard": Subscriber(("ripple",), ("*.final", "*.retracted"), ("approval",)),
}


class Finding(StrEnum):
    MONITOR = "The monitor's last word is missing or wrong"
    APPROVAL_EVENTS = "A subscriber's last approval event is missing or wrong"
    OUTCOME_EVENTS = "A subscriber's last outcome event is missing or wrong"
    API = "The API's last word is missing, wrong or unsettled"
    GAP = "A subscriber's events have a gap"
    MISDELIVERED = "A subscriber got an event that is not its own"
    UNTRUE = "Someone was told a decision that the provider never made"
    AMBIGUOUS = "One revision carried both decisions"
    PAID_TWICE = "A monitor that pays once for each approved id paid twice"
    FORGERY = "A forgery got through"


class Told(NamedTuple):
    """What matters of a signal, an event's payload or the API's `latest`."""

    id: str
    account: tuple[str, str | None]
    decision: str
    revision: int
    final: bool
    status: str | None
    reason: str | None
    forged: bool

    @classmethod
    def of(cls, word: Mapping[str, Any]) -> "Told":
        forged = word["externalId"] == FORGED_EXTERNAL_ID or word["sequence"] == FORGED_SEQUENCE
        said = (word[name] for name in ("decision", "revision", "final", "status", "reason"))
        return cls._make((word["id"], (word["provider"], word["account"]), *said, forged))


class Event(NamedTuple):
    seq: int
    id: str
    retracts: str | None  # The event that it withdraws. None for a `.final`.
    told: Told


class Shown(NamedTuple):
    latest: Told | None
    dispatch: str


class Books:
    def __init__(self, lives: Mapping[str, LifeCycle]) -> None:
        self.lives = lives
        self.signals: dict[str, list[Told]] = defaultdict(list)
        self.events: dict[str, dict[tuple[str, str], set[Event]]] = defaultdict(lambda: defaultdict(set))
        self.shown: dict[str, Shown] = {}
        self.forgeries_taken: set[str] = set()  # By the gateway's own answer.
        self.counts: Counter[str] = Counter()

    def note_signal(self, signal: Mapping[str, Any]) -> None:
        self.signals[signal["subjectId"]].append(Told.of(signal))
        self.counts["Signals that the monitor took"] += 1
        self.counts["Of those, sent without the store"] += signal["revision"] == 0

    def note_event(self, subscriber: str, event: Mapping[str, Any]) -> None:
        _, family, state = event["type"].split(".")
        retracts = (event["supersedes"] or "nothing") if state == "retracted" else None
        noted = Event(event["seq"], event["evt_id"], retracts, Told.of(event["payload"]))
        self.events[event["related"]["subjectId"]][subscriber, family].add(noted)
        self.counts["Deliveries that the subscribers took"] += 1

    def note_approval(self, approval: Mapping[str, Any]) -> None:
        latest = approval["latest"] and Told.of(approval["latest"])
        self.shown[approval["subjectId"]] = Shown(latest, approval["dispatch"]["state"])

    def audit(self, subjects: Iterable[str] | None = None, *, api: bool = True) -> dict[str, set[Finding]]:
        """What is wrong, by subject. `api` is false only while the run waits, before it has read the API."""
        if subjects is None:
            subjects = {*self.lives, *self.signals, *self.events, *self.shown}
        return {subject: found for subject in subjects if (found := set(self._findings(subject, api)))}

    def _findings(self, subject: str, api: bool) -> Iterator[Finding]:
        if (life := self.lives.get(subject)) is None:
            yield Finding.UNTRUE
            return
        signals, events, shown = self.signals.get(subject, []), self.events.get(subject, {}), self.shown.get(subject)
        said = [*signals, *(event.told for stream in events.values() for event in stream)]
        said += [shown.latest] if shown and shown.latest else []
        words = life.words
        if subject in self.forgeries_taken or any(told.forged for told in said) or (not words and (said or shown)):
            yield Finding.FORGERY
        if not words:
            return
        decisions, newest = {word.decision for word in words}, words[-1]
        if any(told.decision not in decisions or told.account != life.account for told in said):
            yield Finding.UNTRUE
        numbered = {(told.revision, told.decision) for told in said if told.revision}
        if len(numbered) > len(dict(numbered)):
            yield Finding.AMBIGUOUS
        if len({told.id for told in signals if told.decision == APPROVED}) > 1:
            yield Finding.PAID_TWICE
        if not signals or max(signals, key=lambda told: told.revision).decision != newest.decision:
            yield Finding.MONITOR
        if api and not (shown and shown.dispatch == "settled" and shown.latest and _says(shown.latest, life, newest)):
            yield Finding.API
        yield from _findings_in_events(life, newest, events)


def _findings_in_events(
    life: LifeCycle, newest: Change, events: Mapping[tuple[str, str], set[Event]]
) -> Iterator[Finding]:
    owed = [
        (name, family)
        for name, subscriber in SUBSCRIBERS.items()
        for family in subscriber.families
        if life.account.provider in subscriber.providers
    ]
    if events.keys() - set(owed):
        yield Finding.MISDELIVERED
    for name, family in owed:
        stream = sorted(events.get((name, family), ()), key=lambda event: event.seq)
        # A whole stream is a word, its retraction, the next word, and so on.
        whole = all(after.retracts == (None if before.retracts else before.id) for before, after in pairwise(stream))
        anywhere = {event.id for (_, kind), others in events.items() if kind == family for event in others}
        if not whole or (stream and stream[0].retracts) or len(stream) != len(anywhere):
            yield Finding.GAP
        standing = stream[-1].told if stream and not stream[-1].retracts else None
        if family == "approval" and not (standing and standing.decision == newest.decision):
            yield Finding.APPROVAL_EVENTS
        if family == "outcome" and not (
            standing.final and _says(standing, life, newest) if standing else not newest.final
        ):
            yield Finding.OUTCOME_EVENTS


def _says(told: Told, life: LifeCycle, change: Change) -> bool:
    """Only Fireblocks gives one status and reason, the same by callback and by API."""
    if life.account.provider == "fireblocks" and (told.status, told.reason) != (change.status, change.reason):
        return False
    return (told.decision, told.final) == (change.decision, change.final)
