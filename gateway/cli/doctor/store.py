"""Checks of the store, and of what it has seen lately."""

from collections.abc import AsyncIterator

from gateway.cli.doctor.findings import FAIL, OK, WARN, Finding
from gateway.console.overview import gather_overview, troubles
from gateway.masterkey import WrongMasterKey
from gateway.services import Services
from gateway.store import StoreTooOld, StoreUnavailable
from gateway.store.durability import risks


async def check_store(services: Services) -> AsyncIterator[Finding]:
    store = services.store
    try:
        await store.check()
        endpoints = await store.endpoints.all()
    except StoreTooOld:
        fix = "stop every old instance, and start this one; or run `custody-gateway upgrade`"
        yield Finding(WARN, "store", "it holds format version 1, so it was not examined further", fix)
        return
    except StoreUnavailable as error:
        yield Finding(
            FAIL, "store", str(error), "check GATEWAY_REDIS_URL, and that the server is up, a primary and not full"
        )
        return
    yield Finding(
        OK, "store", f"the {'outside' if services.settings.gateway.redis_url else 'embedded'} store takes writes"
    )
    for risk in await risks(store.link):
        yield Finding(FAIL if risk.grave else WARN, "store", risk.problem, risk.fix)
    try:
        for endpoint in filter(lambda endpoint: endpoint.secret, endpoints):  # A damaged one has none.
            services.master.unseal(endpoint.secret, endpoint.id)
    except WrongMasterKey as error:
        yield Finding(FAIL, "store", str(error), "restore that key, or rotate each endpoint's secret")
    # These are of the last minutes, and may have been mended since.
    for trouble in troubles(services, await gather_overview(services)):
        yield Finding(WARN, "recently", trouble.title, trouble.advice)
