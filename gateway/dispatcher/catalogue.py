"""The one list of event types, and what an endpoint may see of each."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from gateway.dispatcher.envelopes import WHOLE_PAYLOAD
from gateway.settings.schema import EventType, Settings
from gateway.store.records import Endpoint

TEST_TYPE = "webhook.test"
REASON_CODE = "reasonCode"
DEFAULT_SUBSCRIPTIONS = ("*.final", "*.retracted", "*.recalled")

_PARTIES = ("from", "to")
_SHIPPED = (
    EventType("custody.approval.pending", "An approval was registered."),
    EventType("custody.approval.final", "An approval was decided. The payload is the monitor's signal."),
    EventType("custody.approval.retracted", "The provider reversed a decision. A new final event follows."),
    EventType("custody.approval.recalled", "An operator recalled an approval event."),
    EventType("token.transfer.provisional", "A transfer was seen, and is not yet final.", _PARTIES),
    EventType("token.transfer.final", "A transfer is final.", _PARTIES),
    EventType("token.transfer.retracted", "A transfer was undone.", _PARTIES),
    EventType("compliance.freeze.final", "A freeze took effect."),
    EventType("compliance.freeze.recalled", "A freeze was recalled."),
    EventType(TEST_TYPE, "A test, sent to one endpoint on request."),
)


def family_of(event_type: str) -> str:
    return event_type.rpartition(".")[0]


def state_of(event_type: str) -> str:
    return "final" if event_type == TEST_TYPE else event_type.rpartition(".")[2]


def subscribes(patterns: Iterable[str], event_type: str) -> bool:
    return any(fnmatchcase(event_type, pattern) for pattern in patterns)


def catalogue_for(settings: Settings) -> "Catalogue":
    return Catalogue(["resolvedb", "kulipa"], settings.events)


class Catalogue:
    def __init__(self, relayed_sources: Iterable[str], extra: Iterable[EventType] = ()) -> None:
        relayed = [
            EventType(f"{name}.event.final", f"A verified event from {name}, whole.") for name in relayed_sources
        ]
        self.types = {entry.type: entry for entry in (*_SHIPPED, *relayed)}
        # Only a provider's verified word may speak under these names.
        self._own_families = {"custody.approval", "webhook", *(family_of(entry.type) for entry in relayed)}
        for entry in extra:
            known = self.types.get(entry.type, EventType(entry.type))
            fields = tuple(dict.fromkeys(known.personal_fields + entry.personal_fields))
            self.types[entry.type] = EventType(entry.type, entry.description or known.description, fields)

    def publishable(self, event_type: str) -> bool:
        return event_type in self.types and family_of(event_type) not in self._own_families

    def recallable(self, event_type: str) -> bool:
        return state_of(event_type) != "recalled" and f"{family_of(event_type)}.recalled" in self.types

    def withheld(self, event_type: str) -> list[str]:
        """The fields that a thin payload leaves out."""
        if event_type not in self.types:  # The log can outlive an entry, and then nothing says what is personal.
            return [WHOLE_PAYLOAD]
        if state_of(event_type) not in ("retracted", "recalled"):
            return list(self.types[event_type].personal_fields)
        # These two repeat the payload of what they supersede, so the whole family's personal fields count.
        family = [entry for entry in self.types.values() if family_of(entry.type) == family_of(event_type)]
        fields = [field for entry in family for field in entry.personal_fields]
        return list(dict.fromkeys(fields + ([REASON_CODE] if state_of(event_type) == "recalled" else [])))

    def redactions(self, endpoint: Endpoint, event_type: str) -> list[str]:
        acknowledged = endpoint.acknowledged if endpoint.fat else ()
        return [field for field in self.withheld(event_type) if f"{event_type}.{field}" not in acknowledged]

    def needing_acknowledgment(self, subscriptions: Iterable[str]) -> list[str]:
        """Each `<eventType>.<fieldPath>` that fat payloads would add under these subscriptions."""
        subscribed = [name for name in self.types if subscribes(subscriptions, name)]
        return [f"{name}.{field}" for name in subscribed for field in self.withheld(name)]
