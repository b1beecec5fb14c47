"""A workflow whose handler asks a stand-in how to end: `python restate_deployment.py PORT STAND_IN_URL`."""

import sys

import httpx
import restate
import uvicorn

payout = restate.Workflow("Payout")


@payout.main()
async def run(ctx):
    """A workflow must have one."""


@payout.handler()
async def resolve(ctx, signal: dict):
    async with httpx.AsyncClient(trust_env=False) as client:
        answer = await client.post(sys.argv[2], json=signal | {"key": ctx.key()})
    if answer.is_error:
        raise restate.TerminalError("the test says so", answer.status_code)


if __name__ == "__main__":
    uvicorn.run(restate.app([payout]), host="127.0.0.1", port=int(sys.argv[1]), lifespan="off")
