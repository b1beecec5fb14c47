"""The polling backstop: asks a provider about pending approvals until they end."""

from gateway.backoff import backoff
from gateway.inbound import provider_api
from gateway.inbound.pipeline import Pipeline
from gateway.inbound.provider_api import AskFailed, ProviderApi
from gateway.inbound.report import Reporter
from gateway.inbound.sources import Source
from gateway.providers.model import Terminal
from gateway.providers.provider import NotPollable
from gateway.store import Store
from gateway.store.queues import Leased
from gateway.store.records import Approval
from gateway.worker import LEASE_MARGIN, Worker

LONGEST_INTERVAL = 300.0
GIVE_UP_AFTER = 7 * 86_400.0
BURST = 10
CONCURRENCY = 4


class Poller:
    def __init__(
        self, source: Source, api: ProviderApi, store: Store, pipeline: Pipeline, report: Reporter, interval: float
    ) -> None:
        self.worker = Worker(f"{source.name} polling", self._claim, self._poll, CONCURRENCY)
        self._source, self._api, self._store, self._pipeline, self._report = source, api, store, pipeline, report
        self._interval = interval

    async def _claim(self, count: int) -> list[Leased[Approval]]:
        lease = provider_api.DEADLINE + LEASE_MARGIN
        return await self._store.approvals.claim_polls(self._source.name, count, lease, self._api.per_minute, BURST)

    async def _poll(self, leased: Leased[Approval]) -> None:
        approval = leased.item
        try:
            found, origin = await self._api.look_up(approval.ref, approval)
        except NotPollable as error:
            await self._finish(leased, "not_pollable", str(error))
        except AskFailed as error:
            # A 404 is no verdict either: a new request can be missing for a moment.
            if error.pause:
                await self._store.approvals.pause_polls(self._source.name, error.pause)
            await self._finish(leased, "failed", str(error))
        else:
            if isinstance(found, Terminal):
                # Recording the decision ends the watch. If that fails, the lease runs out and it is polled again.
                handled = await self._pipeline.accept(self._source, found, origin)
                self._report.poll(approval.ref, "decided", f"{found.decision}, {handled.outcome}")
            else:
                await self._finish(leased, "pending", (found.status or "no status")[:64])

    async def _finish(self, leased: Leased[Approval], result: str, detail: str) -> None:
        polls = leased.item.watch.polls if leased.item.watch else 0
        retry = backoff(polls + 2, self._interval, max(self._interval, LONGEST_INTERVAL), jitter=0.1)
        state = await self._store.approvals.finish_poll(
            leased, result if result == "not_pollable" else "polling", detail, retry=retry, give_up_after=GIVE_UP_AFTER
        )
        self._report.poll(leased.item.ref, "given_up" if state == "given_up" else result, detail)
