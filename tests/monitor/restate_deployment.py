"""`python restate_deployment.py PORT STAND_IN_URL`

Payout's handler asks a stand-in how to end. OneReversal has one promise for a decision and one for its reversal.
"""

import sys

import httpx
import restate
import uvicorn

payout = restate.Workflow("Payout")
one_reversal = restate.Workflow("OneReversal")


@payout.main()
async def run(ctx):
    """A workflow must have one."""


@payout.handler()
async def resolve(ctx, signal: dict):
    async with httpx.AsyncClient(trust_env=False) as client:
        answer = await client.post(sys.argv[2], json=signal | {"key": ctx.key()})
    if answer.is_error:
        raise restate.TerminalError("the test says so", answer.status_code)


@one_reversal.main(name="run")
async def wait(ctx):
    return await ctx.promise("decision").value()


@one_reversal.handler()
async def decide(ctx, signal: dict):
    await ctx.promise("reversal" if signal["supersedes"] else "decision").resolve(signal)


if __name__ == "__main__":
    uvicorn.run(restate.app([payout, one_reversal]), host="127.0.0.1", port=int(sys.argv[1]), lifespan="off")
