"""A Restate workflow that waits for a custody decision. docs/restate.md shows how to run it."""

import argparse

import restate
import uvicorn
from msgspec import Struct

approval = restate.Workflow("CustodyApproval")
reversals = restate.Service("CustodyReversal")


class Signal(Struct, rename="camel"):
    """The members of the gateway's signal that this application reads."""

    id: str
    provider: str
    subject_id: str
    decision: str
    reason: str | None = None
    supersedes: str | None = None


@approval.main()
async def run(ctx: restate.WorkflowContext) -> Signal:
    """Start it under the key `provider:subjectId`, before or after the decision arrives."""
    return await ctx.promise("decision", type_hint=Signal).value()


@approval.handler()
async def decide(ctx: restate.WorkflowSharedContext, signal: Signal) -> None:
    """The gateway calls this. A promise that is already resolved ends it with 409, which counts as settled."""
    if signal.supersedes is None:
        await ctx.promise("decision", type_hint=Signal).resolve(signal)
    else:
        # `run` may have ended long ago, so a reversal gets an invocation of its own. The promise lets only one through.
        await ctx.promise("reversal", type_hint=Signal).resolve(signal)
        ctx.service_send(compensate, signal)


@reversals.handler(ingress_private=True)
async def compensate(ctx: restate.Context, signal: Signal) -> None:
    """Undo here what the first decision set off, or call a person."""

    def report() -> None:
        print(f"reversed: {signal.provider} {signal.subject_id} is now {signal.decision}", flush=True)

    await ctx.run_typed("report", report)


app = restate.app([approval, reversals])

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9080)
    # uvicorn speaks only HTTP/1.1, so register the deployment with `use_http_11`.
    uvicorn.run(app, host="127.0.0.1", port=parser.parse_args().port, lifespan="off", access_log=False)
