"""`python -m benchmarks.redrive`: one command redrives 10,000 refused decisions, while callbacks keep coming."""

import asyncio
import contextlib
import itertools
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from msgspec.structs import replace

from benchmarks.speed.rig import Rig, fill, ripple_call, subject
from gateway.approvals.change import Change, unchanged
from gateway.approvals.records import Approval, Dispatch
from gateway.logs import configure_logging
from gateway.store import Link, Store
from tests.support.processes import StoreServer, wait_for

COUNT, TARGET_SECONDS = 10_000, 30


async def refuse_all(server: StoreServer) -> None:
    store = Store(Link(server.url, "custody", deadline=60), 3600)

    def refused(approval: Approval | None) -> Change:
        if approval is None:
            return unchanged(None)
        return Change(replace(approval, signals=[replace(owed, state=Dispatch.REFUSED) for owed in approval.signals]))

    while page := (await store.approvals.page(["ripple"], None, Dispatch.SETTLED, 0, 500)).items:
        await asyncio.gather(*(store.approvals.update([approval.key], refused) for approval in page))
    await store.link.close()


def main() -> None:
    configure_logging(development=False, level="warning")
    with contextlib.ExitStack() as stack:
        rig = Rig(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        server = stack.enter_context(rig.store())
        asyncio.run(fill(server, range(COUNT)))
        asyncio.run(refuse_all(server))
        gateway, pool = stack.enter_context(rig.gateway(server)), stack.enter_context(ThreadPoolExecutor(1))

        def redrive() -> tuple[float, float]:
            began = time.monotonic()
            result = gateway.command("approvals", "redrive", "--all", "--yes")
            assert f"{COUNT:,} approvals redriven" in result.stdout, result
            queued = time.monotonic() - began
            wait_for(lambda: not server.client.zcard("{custody}:unsettled"), 120)
            return queued, time.monotonic() - began

        job, waits, numbers = pool.submit(redrive), [], itertools.count(COUNT)
        while not job.done():
            (body, headers), began = ripple_call(next(numbers)), time.monotonic()
            answer = gateway.http.post("/api/webhooks/ripple", content=body, headers=headers)
            assert answer.json()["outcome"] == "dispatched", answer.text
            waits.append(1000 * (time.monotonic() - began))
            time.sleep(0.02)
        queued, settled = job.result()
        assert rig.arrivals("/monitor").keys() >= set(map(subject, range(COUNT)))
    print(f"{COUNT:,} were queued in {queued:.1f} s, and settled in {settled:.1f} s. The target is {TARGET_SECONDS} s.")
    median = statistics.median(waits)
    print(
        f"{len(waits)} callbacks passed meanwhile, in {median:.0f} ms at the median and {max(waits):.0f} ms at worst."
    )


if __name__ == "__main__":
    main()
