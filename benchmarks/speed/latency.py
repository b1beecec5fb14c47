"""Times at a steady 200 callbacks a second, and how soon a gateway starts and recovers."""

import asyncio
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import aiohttp

from benchmarks.speed.report import figure
from benchmarks.speed.rig import LOOPBACK, Rig, resident_mb, ripple_call, subject
from tests.support.processes import wait_for

RATE, LIGHT_RATE, SECONDS = 200, 20, 20


def measure(rig: Rig, rounds: int) -> None:
    _times(rig, RATE)
    _times(rig, LIGHT_RATE)
    with rig.gateway(None, MONITOR_URL=rig.sink + "/hang") as gateway:
        starts = []
        for _ in range(rounds):
            gateway.stop()
            began = time.monotonic()
            gateway.start()
            starts.append(time.monotonic() - began)
        figure("from starting to ready, with the embedded store", statistics.median(starts), "s", at_most=2)
        figure("idle memory, without the store", resident_mb(gateway.process.pid), "MB", at_most=100)

        # The worst case: it dies just after taking the lease.
        with ThreadPoolExecutor() as pool:
            body, headers = ripple_call(1)
            pool.submit(gateway.http.post, "/api/webhooks/ripple", content=body, headers=headers)
            wait_for(lambda: gateway.metric("unsettled_decisions"))
            gateway.kill()
        killed = time.monotonic()
        gateway.settings["MONITOR_URL"] = rig.sink + "/monitor"
        gateway.start()
        moved = wait_for(lambda: rig.arrivals("/monitor"), 90)[subject(1)]
        figure("from SIGKILL until an unsettled decision moves", moved - killed, "s", at_most=15)


def _times(rig: Rig, rate: int) -> None:
    with rig.store() as store, rig.gateway(store, **LOOPBACK) as gateway:
        gateway.data("POST", "/webhooks", {"url": rig.sink + "/events"})
        times = asyncio.run(_steady_load(gateway.url, rate))
        wait_for(lambda: rig.count("/events") == len(times))
        delivered = rig.arrivals("/events")
    to_answer = [1000 * (answered - sent) for sent, answered in times]
    to_delivery = [1000 * (delivered[subject(number)] - sent) for number, (sent, _) in enumerate(times)]
    for name, samples, target in (("the answer", to_answer, 10), ("an outbound delivery", to_delivery, 100)):
        figure(f"at {rate} a second, median to {name}", statistics.median(samples), "ms")
        p99 = statistics.quantiles(samples, n=100)[98]
        figure(f"at {rate} a second, p99 to {name}", p99, "ms", at_most=target if rate == RATE else None)


async def _steady_load(url: str, rate: int) -> list[tuple[float, float]]:
    """Each call leaves on time, whether or not the earlier ones were answered."""
    calls = [ripple_call(number) for number in range(rate * SECONDS)]

    async def send(body: bytes, headers: dict[str, str]) -> tuple[float, float]:
        sent = time.monotonic()
        async with session.post(
            url + "/api/webhooks/ripple", data=body, headers=headers, raise_for_status=True
        ) as response:
            await response.read()
        return sent, time.monotonic()

    async with aiohttp.ClientSession() as session:
        began, sending = time.monotonic(), []
        for number, call in enumerate(calls):
            await asyncio.sleep(began + number / rate - time.monotonic())
            sending.append(asyncio.create_task(send(*call)))
        return await asyncio.gather(*sending)
