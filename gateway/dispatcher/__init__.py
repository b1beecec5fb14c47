"""Outbound fan-out: event -> outbox -> one job for each endpoint -> signed attempts."""

import asyncio

from gateway.dispatcher.catalogue import Catalogue
from gateway.dispatcher.courier import Courier
from gateway.dispatcher.endpoints import EndpointBook
from gateway.dispatcher.fanout import FanOut
from gateway.dispatcher.publishing import Publisher
from gateway.dispatcher.receipts import ReceiptDesk
from gateway.dispatcher.replaying import Replayer
from gateway.dispatcher.resending import Resender
from gateway.http.guard import Guard
from gateway.http.sender import Sender
from gateway.masterkey import MasterKey
from gateway.metrics import Metrics
from gateway.settings.schema import OutboundSettings
from gateway.store import Store


class Dispatcher:
    def __init__(
        self,
        settings: OutboundSettings,
        store: Store,
        catalogue: Catalogue,
        master: MasterKey,
        metrics: Metrics,
        guard: Guard,
        sender: Sender,
    ) -> None:
        self._guard, self._sender = guard, sender
        self.catalogue = catalogue
        self.endpoints = EndpointBook(store, catalogue, guard, master, settings.max_endpoints)
        self._courier = Courier(settings, store, self.endpoints, guard, self._sender, master, metrics)
        self._fan_out = FanOut(store, catalogue, self._courier)
        self.publisher = Publisher(store, catalogue)
        self.resender = Resender(store, catalogue, self.endpoints, self._courier)
        self.replayer = Replayer(store, catalogue, self.endpoints, self._courier)
        self.receipts = ReceiptDesk(store, self.endpoints, self._courier, master)
        store.on_event = self._fan_out.wake

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for work in (self._courier.run(), self._fan_out.worker.run(), self.replayer.worker.run()):
                tasks.create_task(work)

    async def close(self) -> None:
        await self._sender.close()
        await self._guard.close()
