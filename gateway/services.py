"""The parts of one worker, put together from the settings."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import Any

from gateway.dispatcher import Dispatcher
from gateway.dispatcher.catalogue import catalogue_for
from gateway.http import clients
from gateway.inbound import waiters
from gateway.inbound.pipeline import Pipeline
from gateway.inbound.polling import Poller
from gateway.inbound.report import Reporter
from gateway.inbound.signaller import Signaller
from gateway.inbound.sources import build_sources
from gateway.logs import log
from gateway.masterkey import MasterKey
from gateway.metrics import Metrics
from gateway.monitor import BuiltinMonitor, HttpMonitor, Monitor, RestateMonitor
from gateway.settings import Settings
from gateway.settings.schema import MonitorSettings
from gateway.store import Link, Store
from gateway.worker import every, surviving


def open_store(settings: Settings, url: str, deadline: float | None = None) -> Store:
    own = settings.gateway
    return Store(
        Link(url, own.redis_prefix, wait_replicas=own.redis_wait_replicas, deadline=deadline or own.redis_timeout),
        own.retention,
    )


class Services:
    def __init__(self, settings: Settings, store: Store) -> None:
        assert settings.gateway.master_key is not None
        self.settings, self.store = settings, store
        self.master = MasterKey(settings.gateway.master_key)
        self.metrics = Metrics()
        self.fetcher = clients.provider_fetcher(settings)
        self.sources = build_sources(settings, self.fetcher)
        self.deciding = [name for name, source in self.sources.items() if not source.provider.relayed]
        self.report = Reporter(store, self.metrics, self.sources)
        self.signaller = Signaller(store, _monitor(settings.monitor), self.report, settings.monitor.timeout)
        self.waiters = waiters.Waiters(store)
        self.pipeline = Pipeline(
            store,
            self.signaller,
            self.report,
            self.waiters,
            cap=settings.gateway.max_body_bytes,
            poll_after=settings.poll.interval,
        )
        guard = clients.delivery_guard(settings)
        self.dispatcher = Dispatcher(
            settings.outbound,
            store,
            catalogue_for(settings),
            self.master,
            self.metrics,
            guard,
            clients.delivery_sender(settings, guard),
        )

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Runs the background work. At the end it lets what is in hand finish."""
        with surviving("connecting"):
            await self.store.link.connect()
        await self.store.watch_health()
        tasks = [asyncio.create_task(work) for work in self._background_work()]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await self.close()

    async def close(self) -> None:
        with surviving("closing"):
            await self.pipeline.backlog.write_back()
            await self.report.flush()
        for held in self.pipeline.backlog:
            # The last trace of it, for whoever has to put it back.
            signal = held.entries[-1].signal.decode()
            log.error("a decision was never stored", signal=signal, monitor_has_it=bool(held.taken))
        for source in self.sources.values():
            await source.keys.close()
        await self.dispatcher.close()
        await self.signaller.monitor.close()
        await self.fetcher.close()
        await self.store.link.close()

    def _background_work(self) -> list[Coroutine[Any, Any, None]]:
        work = [
            self.signaller.run_redriver(),
            self.dispatcher.run(),
            every(0.5, self.store.watch_health),
            every(0.25, self.pipeline.backlog.write_back),
            every(waiters.CHECK_SECONDS, self.waiters.check),
            every(1, self.report.flush),
            every(min(60, self.store.retention / 2), self.store.sweep),
        ]
        for source in self.sources.values():
            work.append(every(1, source.keys.refresh_if_due))
            if source.api:
                poller = Poller(source, source.api, self.store, self.pipeline, self.report, self.settings.poll.interval)
                work.append(poller.worker.run())
        return work


def _monitor(own: MonitorSettings) -> Monitor:
    if own.chosen_kind == "builtin" or own.url is None:
        return BuiltinMonitor()
    if own.chosen_kind == "http":
        return HttpMonitor(own.url, secret=own.secret, token=own.token, timeout=own.timeout)
    return RestateMonitor(
        own.url,
        secret=own.secret,
        token=own.token,
        timeout=own.timeout,
        workflow=own.restate_workflow,
        key=own.restate_key,
        handler=own.restate_handler,
    )
