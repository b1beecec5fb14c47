"""What a provider says of the webhook that calls us, and whether that webhook can tell us all that we need."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from enum import StrEnum
from fnmatch import fnmatchcase
from typing import ClassVar

from msgspec import Struct

from . import payload
from .dfns import Dfns, DfnsApi
from .fireblocks import STATUS_UPDATED, FireblocksApi
from .payload import Json, Malformed
from .provider import Request, url_path
from .ripple import RippleApi


class WebhookState(StrEnum):
    ENABLED = "enabled"
    DISABLED = "disabled"
    SUSPENDED = "suspended"
    UNKNOWN = "unknown"  # It has not been read, or its status is a word that is new to us.


class Problem(Struct, frozen=True):
    text: str
    fix: str

    @property
    def sentences(self) -> str:
        return " ".join(f"{part[0].upper()}{part[1:]}." for part in (self.text, self.fix))


_STATES = {state.value: state for state in WebhookState} | {"active": WebhookState.ENABLED}


class Webhook(ABC):
    vendor: ClassVar[str]
    noun: ClassVar[str] = "webhook"
    events_field: ClassVar[str] = "events"

    @abstractmethod
    def places(self) -> Sequence[Callable[[str | None, float], Request]]:
        """Where it may be found. Each takes the token and the time."""

    @abstractmethod
    def gaps(self, subscribed: Callable[[str], bool]) -> list[Problem]:
        """What is wrong with its choice of event types."""

    def read(self, answer: Json) -> tuple[WebhookState, list[Problem]]:
        webhook = payload.child(answer, "data") or answer
        status, events = payload.identifier(webhook, "status"), webhook.get(self.events_field)
        if not isinstance(events, list):
            raise Malformed(f"{self.events_field} is not a list")
        patterns = [event for event in events if payload.is_id(event)]
        problems = self.gaps(lambda needed: any(fnmatchcase(needed, pattern) for pattern in patterns))
        state = _STATES.get(status.lower(), WebhookState.UNKNOWN)
        if state is WebhookState.UNKNOWN:
            problems.insert(0, Problem(f"the {self.noun} has the status {status[:64]}", f"check it at {self.vendor}"))
        elif state is not WebhookState.ENABLED:
            fix = f"enable it at {self.vendor}, then run `reconcile` for the time that it was off"
            problems.insert(0, Problem(f"the {self.noun} is {state}, so no callbacks come", fix))
        return state, problems

    def _lacks(self, needed: Collection[str], subscribed: Callable[[str], bool], otherwise: str = "") -> list[Problem]:
        if not (lacking := ", ".join(event for event in needed if not subscribed(event))):
            return []
        fix = f"add {'them' if ',' in lacking else 'it'} to the {self.noun}'s events at {self.vendor}{otherwise}"
        return [Problem(f"the {self.noun} does not send {lacking}", fix)]


class FireblocksWebhook(Webhook):
    vendor = "Fireblocks"

    def __init__(self, api: FireblocksApi, webhook_id: str) -> None:
        self._api, self._path = api, url_path("webhooks", webhook_id)

    def places(self) -> Sequence[Callable[[str | None, float], Request]]:
        return [lambda _token, now: self._api.get(self._path, now)]

    def gaps(self, subscribed: Callable[[str], bool]) -> list[Problem]:
        return self._lacks([STATUS_UPDATED], subscribed)


class DfnsWebhook(Webhook):
    vendor = "DFNS"

    def __init__(self, provider: Dfns, api: DfnsApi, webhook_id: str, track_variable: str) -> None:
        self._provider, self._api, self._path = provider, api, url_path("webhooks", webhook_id)
        self._track_variable = track_variable

    def places(self) -> Sequence[Callable[[str | None, float], Request]]:
        return [lambda _token, _now: self._api.get(self._path)]

    def gaps(self, subscribed: Callable[[str], bool]) -> list[Problem]:
        problems = []
        for family, kinds in self._provider.needed_kinds().items():
            otherwise = "" if family == "signatures" else f", or take {family} out of {self._track_variable}"
            problems += self._lacks(kinds, subscribed, otherwise)
        return problems


class RippleChannel(Webhook):
    vendor, noun, events_field = "Ripple", "channel", "supportedEventTypes"

    def __init__(
        self, api: RippleApi, channel_id: str, domains: Sequence[str], on_closed: str, on_closed_variable: str
    ) -> None:
        self._api, self._on_closed, self._variable = api, on_closed, on_closed_variable
        self._paths = [url_path("v1", "domains", domain, "channels", channel_id) for domain in domains]

    def places(self) -> Sequence[Callable[[str | None, float], Request]]:
        return [self._at(path) for path in self._paths]

    def _at(self, path: str) -> Callable[[str | None, float], Request]:
        return lambda token, _now: self._api.get(path, token)

    def gaps(self, subscribed: Callable[[str], bool]) -> list[Problem]:
        if self._on_closed == "reject" and subscribed("IntentClosed") and not subscribed("IntentExecuted"):
            text = "the channel sends IntentClosed but not IntentExecuted, so every executed intent is rejected"
            return [Problem(text, f"set {self._variable}=lookup, or add IntentExecuted to the channel at Ripple")]
        needed = ["IntentClosed"] if self._on_closed == "lookup" else ["IntentExecuted", "IntentClosed"]
        return self._lacks(needed, subscribed)
