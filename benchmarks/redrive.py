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
from gateway.approvals.change import Change
from gateway.approvals.records import Dispatch
from gateway.logs import configure_logging
from gateway.store import Link, Store
from tests.support.processes import StoreServer, wait_for

COUNT, TARGET_SECONDS = 10_000, 30


async def fill_with_refused(server: StoreServer) -> None:
    """Copies of one decision that went through the pipeline, each under a subject of its own."""
    await fill(server, range(1))
    store = Store(Link(server.url, "custody", deadline=60), 3600)
    [model] = (await store.approvals.page(["ripple"], None, None, 0, 1)).items
    signals = [replace(owed, state=Dispatch.REFUSED) for owed in model.signals]

    async def add(number: int) -> None:
        ref = replace(model.ref, subject_id=subject(number))
        copy = replace(model, key=ref.folded().id, ref=ref, rank=model.rank - number, signals=signals)
        await store.approvals.update([copy.key], lambda _: Change(copy))

    for start in range(0, COUNT, 500):
        await asyncio.gather(*map(add, range(start, min(start + 500, COUNT))))
    await store.link.close()


def main() -> None:
    configure_logging(development=False, level="warning")
    with contextlib.ExitStack() as stack:
        rig = Rig(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        server = stack.enter_context(rig.store())
        print("Filling the store.", flush=True)
        asyncio.run(fill_with_refused(server))
        print("Redriving.", flush=True)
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
