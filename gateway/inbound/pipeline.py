"""The way a callback goes: cap -> verify -> classify -> record -> signal the monitor -> settle -> answer."""

import time

from starlette.types import Receive, Scope, Send

from gateway.clock import now_ms
from gateway.http.bodies import Stalled, TooLarge, read_body
from gateway.inbound.backlog import Backlog
from gateway.inbound.provider_api import AskFailed
from gateway.inbound.report import Handled, Reporter
from gateway.inbound.signaller import Signaller
from gateway.inbound.sources import Source
from gateway.inbound.waiters import Waiters
from gateway.monitor import Reply, Result, encode_signal
from gateway.providers.model import Classified, Ignored, Outcome, Progress, Relay, Terminal, content_hash
from gateway.providers.payload import Malformed, timestamp
from gateway.providers.provider import BadSignature, Call, NotPollable, Unverifiable
from gateway.store import Store, StoreUnavailable
from gateway.store.approvals import Recorded, Verdict
from gateway.store.queues import Leased
from gateway.store.records import Entry, Origin

Ending = tuple[Outcome, str]

_OUTCOMES = {
    Result.SETTLED: Outcome.DISPATCHED,
    Result.RETRYABLE: Outcome.MONITOR_UNAVAILABLE,
    Result.UNMATCHED: Outcome.UNMATCHED,
    Result.REFUSED: Outcome.REFUSED,
}
# The answer names the outcome and nothing more: why a signature failed is for the log.
_ANSWERS = {outcome: b'{"outcome":"%s"}' % outcome.encode() for outcome in Outcome}


class Pipeline:
    def __init__(
        self, store: Store, signaller: Signaller, report: Reporter, waiters: Waiters, *, cap: int, poll_after: float
    ) -> None:
        self.backlog = Backlog(store, report)
        self._store, self._signaller, self._report, self._waiters = store, signaller, report, waiters
        self._cap, self._poll_after = cap, poll_after

    async def serve(self, source: Source, scope: Scope, receive: Receive, send: Send) -> None:
        """Answers one callback."""
        started = time.time()
        client = scope["client"][0] if scope.get("client") else ""
        handled = await self._receive(source, scope, receive, client)
        status, answer = source.provider.status(handled.outcome), _ANSWERS[handled.outcome]
        self._report.callback(source.name, handled, status, client, started)
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(answer))]
        if status == 408:
            headers.append((b"connection", b"close"))
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": answer})

    async def _receive(self, source: Source, scope: Scope, receive: Receive, client: str) -> Handled:
        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        try:
            body = await read_body(scope, receive, headers.get("content-length"), self._cap)
            if not source.allows(client):
                return Handled(Outcome.FORBIDDEN, f"the caller is not in {source.name.upper()}_ALLOWED_IPS")
            if not source.provider.configured:
                raise Unverifiable("no secret or key set is configured")
            verified = await source.keys.verify(Call(body, headers, time.time()))
            event = source.provider.classify(verified)
        except TooLarge as error:
            return Handled(Outcome.TOO_LARGE, str(error))
        except Stalled as error:
            return Handled(Outcome.TIMEOUT, str(error))
        except Unverifiable as error:
            return Handled(Outcome.UNVERIFIABLE, str(error))
        except BadSignature as error:
            return Handled(Outcome.BAD_SIGNATURE, str(error))
        except Malformed as error:
            return Handled(Outcome.MALFORMED, str(error))
        return await self.accept(
            source, event, Origin("provider-callback", content_hash(verified.body), verified.signed_by)
        )

    async def accept(self, source: Source, event: Classified, origin: Origin) -> Handled:
        """Acts on an event that is known to be the provider's. Polling and recovery join the pipeline here."""
        match event:
            case Terminal():
                polled = origin.stage != "provider-callback"
                signal = encode_signal(event, polled=polled, occurred_at=event.occurred_at or timestamp(now_ms()))
                ending = await self._decide(Entry(event, signal, origin, polled), source.ack_when_stored)
                return Handled(*ending, event.ref, event.decision)
            case Progress():
                return await self._follow(source, event)
            case Relay():
                try:
                    return Handled(await self._store.events.relay(source.name, event, origin), event.event_type)
                except StoreUnavailable as error:
                    return Handled(Outcome.STORE_UNAVAILABLE, str(error))
            case Ignored():
                return Handled(event.outcome, event.reason)

    async def _decide(self, entry: Entry, ack_when_stored: bool) -> Ending:
        """Records the decision, and only then signals it."""
        try:
            recorded = await self._record(entry, lease=None if ack_when_stored else self._signaller.lease)
        except StoreUnavailable as error:
            return await self._decide_without_store(entry, str(error))
        outside = self._signaller.monitor.outside
        if not recorded.replicated and not outside:
            return Outcome.STORE_UNAVAILABLE, "too few replicas confirmed the write"
        if recorded.verdict is Verdict.STALE:
            return Outcome.STALE, "the provider's order puts it before the decision that stands"
        if recorded.verdict is Verdict.IGNORED:
            return Outcome.INTERMEDIATE, f"{entry.event.event_type} is ignored, since the approval was granted"
        if not recorded.approval.signals[recorded.position - 1].queued:
            if recorded.verdict is Verdict.REPEAT:
                return Outcome.DUPLICATE, "the monitor has this decision"
            return Outcome.DISPATCHED, recorded.verdict.value
        if recorded.token:
            return await self._signal(entry, recorded)
        if not ack_when_stored:
            return Outcome.IN_PROGRESS, "another attempt for this approval is under way"
        if not recorded.replicated:
            return await self._decide(entry, ack_when_stored=False)  # Only the monitor can vouch for it now.
        self._signaller.redriver.wake()
        return Outcome.STORED, recorded.verdict.value

    async def _record(self, entry: Entry, lease: float | None) -> Recorded:
        if self.backlog and (earlier := self.backlog.get(entry.event.ref)):
            await self.backlog.write(earlier)  # What came first must be recorded first.
        recorded = await self._store.approvals.record(entry, lease=lease, builtin=not self._signaller.monitor.outside)
        if recorded.verdict is Verdict.DECIDED:
            self._waiters.notify(entry.event.ref.id)
        elif recorded.verdict is Verdict.REVERSAL:
            self._report.reversal(entry.event)
        return recorded

    async def _signal(self, entry: Entry, recorded: Recorded) -> Ending:
        """Signals and settles. Whatever is left unsettled stays in the store for the redriver."""
        sent = await self._signaller.send(Leased(recorded.approval, recorded.token))
        reply = sent.replies.get(recorded.position)
        if reply is None:
            return Outcome.MONITOR_UNAVAILABLE, "an earlier signal for this approval has not settled"
        held = None if sent.noted else self.backlog.hold(entry)  # The store may come back empty.
        if held and reply.result is Result.SETTLED:
            held.taken.add(entry.event.sequence)
        return _ending(reply, recorded.verdict.value)

    async def _decide_without_store(self, entry: Entry, problem: str) -> Ending:
        """Tells an outside monitor anyway, and holds the decision for when the store is back."""
        # A guess needs the store to know whether the approval was granted.
        held = self.backlog.hold(entry) if self._signaller.monitor.outside and not entry.event.guessed else None
        if held is None:
            return Outcome.STORE_UNAVAILABLE, problem
        if held.signalling:
            return Outcome.IN_PROGRESS, "another attempt for this approval is under way"
        if entry.event.sequence in held.taken:
            return Outcome.DUPLICATE, "the monitor has this decision"
        held.signalling = True
        try:
            reply = await self._signaller.send_unrecorded(entry)
        finally:
            held.signalling = False
        if reply.result is Result.SETTLED:
            held.taken.add(entry.event.sequence)
        elif reply.result is Result.UNMATCHED:
            # It is owed ten minutes of retries, which memory cannot promise. The provider's own retry can.
            return Outcome.STORE_UNAVAILABLE, f"{problem}, and {reply.detail}"
        return _ending(reply, f"signalled without the store: {problem}")

    async def _follow(self, source: Source, event: Progress) -> Handled:
        """Has an undecided approval polled, and looks it up now if the provider says only that it ended."""
        reason = f"{event.event_type} {event.status}" if event.status else event.event_type
        if source.api is None:
            return Handled(Outcome.INTERMEDIATE, reason, event.ref)
        try:
            approval = await self._store.approvals.watch(event, self._poll_after)
        except StoreUnavailable:
            approval = None
        if not event.needs_lookup or (approval and approval.status != "pending"):
            return Handled(Outcome.INTERMEDIATE, reason, event.ref)
        try:
            found, origin = await source.api.look_up(event.ref, approval)
        except (AskFailed, NotPollable) as error:
            return Handled(Outcome.LOOKUP_FAILED, str(error), event.ref)
        if isinstance(found, Terminal):
            return await self.accept(source, found, origin)
        if approval is None:
            return Handled(
                Outcome.STORE_UNAVAILABLE, "it has not ended yet, and cannot be queued for polling", event.ref
            )
        return Handled(Outcome.INTERMEDIATE, f"{reason}, but its status is still {found.status}", event.ref)


def _ending(reply: Reply, reason_if_settled: str) -> Ending:
    return _OUTCOMES[reply.result], reply.detail or reason_if_settled
