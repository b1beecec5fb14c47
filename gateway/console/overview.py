"""What is broken, in plain words, and the figures behind the overview. `doctor` shows the same warnings."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field

from gateway.api.health import source_state
from gateway.approvals.records import Dispatch, Status
from gateway.clock import now_ms
from gateway.console.filters import span
from gateway.inbound.report import UNVERIFIED
from gateway.providers.model import Outcome
from gateway.services import Services
from gateway.store import StoreUnavailable
from gateway.store.approvals import Unsettled
from gateway.store.records import Endpoint

MINUTES = 60
RECENT_MINUTES = 15
_DAY_MS = 86_400_000
# What a callback's outcome means when it keeps happening, and what to do about it.
_TROUBLE = {
    Outcome.BAD_SIGNATURE: ("signatures are failing", "Compare the secret or key set with the provider's."),
    Outcome.UNVERIFIABLE: ("calls cannot be verified", "Set its secret, or check that its keys can be fetched."),
    Outcome.FOREIGN: ("events name another tenant", "Check the workspace or domain pin."),
    Outcome.TOO_LARGE: ("calls are over the size cap", "If they are real, raise GATEWAY_MAX_BODY_BYTES."),
    Outcome.FORBIDDEN: ("calls come from outside the allowlist", "Check it, and GATEWAY_TRUSTED_PROXIES."),
    Outcome.MALFORMED: ("signed calls cannot be read", "See whether the provider changed its format."),
}


@dataclass(frozen=True)
class Trouble:
    title: str
    advice: str
    link: str | None = None
    grave: bool = True


@dataclass(frozen=True)
class ProviderRow:
    name: str
    state: str
    polled: bool
    last_verified: int | None
    calls: int


@dataclass
class Overview:
    store_problem: str | None
    first_minute: int
    minutes: list[dict[str, int]] = field(default_factory=list)
    latest: dict[str, int] = field(default_factory=dict)
    unsettled: Unsettled = field(default_factory=lambda: Unsettled(0, None, None))
    turned_down: dict[str, int] = field(default_factory=dict)
    awaiting: int = 0
    endpoints: list[Endpoint] = field(default_factory=list)
    deliveries_owed: int = 0

    def count(self, name: str, minutes: int) -> int:
        return sum(counts.get(name, 0) for counts in self.minutes[-minutes:])

    def last_verified(self, provider: str) -> int | None:
        times = (self.latest.get(f"{provider}:{outcome}", 0) for outcome in Outcome if outcome not in UNVERIFIED)
        return max(times) or None


async def gather_overview(services: Services) -> Overview:
    store, first = services.store, now_ms() // 60_000 - MINUTES + 1
    overview = Overview(store.problem, first)

    async def total(status: Status | None, dispatch: Dispatch) -> int:
        return (await store.approvals.page(services.deciding, status, dispatch, 0, 0)).total

    try:
        overview.minutes, overview.latest, overview.unsettled, overview.endpoints = await asyncio.gather(
            store.activity.by_minute(range(first, first + MINUTES)),
            store.activity.latest(),
            store.approvals.unsettled(),
            store.endpoints.all(),
        )
        overview.turned_down = {state: await total(None, state) for state in (Dispatch.REFUSED, Dispatch.UNMATCHED)}
        overview.awaiting = await total(Status.PENDING, Dispatch.NONE)
        overview.deliveries_owed = await store.deliveries.backlog(
            e.id for e in overview.endpoints if not e.disabled_reason
        )
    except StoreUnavailable as error:
        overview.store_problem = str(error)
    return overview


def provider_rows(services: Services, overview: Overview) -> list[ProviderRow]:
    rows = []
    for name, source in services.sources.items():
        state = source_state(source)
        if state == "ok" and _still_failing(overview, name, Outcome.BAD_SIGNATURE):
            state = "signatures failing"
        calls = sum(overview.count(f"{name}:{outcome}", MINUTES) for outcome in Outcome)
        rows.append(ProviderRow(name, state, source.api is not None, overview.last_verified(name), calls))
    return rows


def troubles(services: Services, overview: Overview) -> list[Trouble]:
    found = [*_store_and_monitor(overview), *_providers(services, overview)]
    for endpoint in overview.endpoints:
        if endpoint.auto_disabled:
            title = f"Endpoint {endpoint.display_name or endpoint.id} was disabled: {endpoint.disabled_reason}"
            advice = "Mend the receiver, resume it, and replay what it missed."
            found.append(Trouble(title, advice, f"/console/endpoints/{endpoint.id}"))
    return sorted(found, key=lambda trouble: not trouble.grave)


def _store_and_monitor(overview: Overview) -> Iterator[Trouble]:
    if overview.store_problem:
        advice = f"{overview.store_problem}. Calls wait in the spool meanwhile."
        yield Trouble("The store is unavailable", advice)
    unsettled, latest = overview.unsettled, overview.latest
    waited = (now_ms() - (unsettled.oldest_since or now_ms())) / 1000
    waiting = f"{unsettled.count:,} waiting, the oldest for {span(waited)}. They are kept and retried."
    backlog = "/console/approvals?filter%5BdispatchState%5D="
    if unsettled.count and latest.get("monitor:retryable", 0) > latest.get("monitor:settled", 0):
        errors = [signal.error for signal in unsettled.oldest.signals if signal.error] if unsettled.oldest else []
        yield Trouble("The monitor is down" + (f": {errors[0]}" if errors else ""), waiting, backlog + "pending")
    elif waited > 120:
        yield Trouble("Decisions are slow to settle", waiting, backlog + "pending", grave=False)
    for state, verb in (("refused", "refused"), ("unmatched", "does not know")):
        if count := overview.turned_down.get(state):
            title = f"The monitor {verb} {count:,} decision{'s' * (count > 1)}"
            yield Trouble(title, "Mend the cause, then redrive.", backlog + state, grave=state == "refused")


def _providers(services: Services, overview: Overview) -> Iterator[Trouble]:
    for name, source in services.sources.items():
        for outcome, (what, advice) in _TROUBLE.items():
            if count := overview.count(f"{name}:{outcome}", RECENT_MINUTES):
                # Anyone can send a bad call. It is grave only while no good one has followed.
                grave = outcome in UNVERIFIED and _still_failing(overview, name, outcome)
                what = what if grave or outcome not in UNVERIFIED else what.replace(" are ", " were ")
                advice = f"{count:,} in the last {RECENT_MINUTES} minutes. {advice}"
                yield Trouble(f"{name}: {what}", advice, "/console/refusals", grave)
        if source.keys.problem:
            yield Trouble(f"{name}: its keys cannot be fetched", f"{source.keys.problem}.", grave=not source.keys.keys)
        failed, *worked = (
            overview.latest.get(f"poll:{name}:{result}", 0) for result in ("failed", "pending", "decided")
        )
        if overview.count(f"poll:{name}:failed", RECENT_MINUTES) and failed > max(worked):
            yield Trouble(f"{name}: polling is failing", "Run `custody-gateway doctor`.", grave=False)
        approvals = f"/console/approvals?filter%5Bprovider%5D={name}&filter%5Bstatus%5D="
        if now_ms() - overview.latest.get(f"poll:{name}:given_up", 0) < _DAY_MS:
            advice = "It was polled for 7 days without an end. Ask the provider."
            yield Trouble(f"{name}: an approval was given up on", advice, approvals + "pending", grave=False)
        if (age := now_ms() - overview.latest.get(f"reversal:{name}", 0)) < _DAY_MS:
            advice = f"The last one was {span(age / 1000)} ago. Check whether money moved on the first decision."
            yield Trouble(f"{name}: a decision was reversed", advice, "/console/reversals", grave=False)


def _still_failing(overview: Overview, provider: str, outcome: Outcome) -> bool:
    name = f"{provider}:{outcome}"
    return bool(overview.count(name, RECENT_MINUTES)) and overview.latest.get(name, 0) > (
        overview.last_verified(provider) or 0
    )
