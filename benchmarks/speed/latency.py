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
TARGETS = {"the answer": 10, "an outbound delivery": 100}  # For the p99 at RATE, in milliseconds.


def measure(rig: Rig, rounds: int) -> None:
    _report_times(rig, RATE, rounds)
    _report_times(rig, LIGHT_RATE, rounds)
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


def _report_times(rig: Rig, rate: int, rounds: int) -> None:
    """Near a core's limit one slow moment decides a run, so each figure is the median of the rounds."""
    runs = [_times(rig, rate) for _ in range(rounds)]
    for name, target in TARGETS.items():
        medians = [statistics.median(run[name]) for run in runs]
        p99s = [statistics.quantiles(run[name], n=100)[98] for run in runs]
        for kind, values, limit in (("median", medians, None), ("p99", p99s, target if rate == RATE else None)):
            unit = f"ms   {min(values):,.0f} to {max(values):,.0f}"
            figure(f"at {rate} a second, {kind} to {name}", statistics.median(values), unit, at_most=limit)


def _times(rig: Rig, rate: int) -> dict[str, list[float]]:
    with rig.store() as store, rig.gateway(store, **LOOPBACK) as gateway:
        gateway.data("POST", "/webhooks", {"url": rig.sink + "/events"})
        times = asyncio.run(_steady_load(gateway.url, rate))
        wait_for(lambda: rig.count("/events") == len(times))
        delivered = rig.arrivals("/events")
    to_answer = [1000 * (answered - sent) for sent, answered in times]
    to_delivery = [1000 * (delivered[subject(number)] - sent) for number, (sent, _) in enumerate(times)]
    return dict(zip(TARGETS, (to_answer, to_delivery), strict=True))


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
