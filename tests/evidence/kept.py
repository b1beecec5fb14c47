"""Short ways to call a gateway from another loopback address, and to see what it kept."""

import functools
import ssl

import httpx

from tests.support import calls

_UNUSED_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Loading the real authorities for each client is slow.


@functools.cache
def _client(address):
    transport = httpx.HTTPTransport(_UNUSED_TLS, local_address=address, limits=httpx.Limits(keepalive_expiry=1))
    return httpx.Client(transport=transport, timeout=30, trust_env=False)


def post_from(address, gateway, source, body, headers=None):
    response = _client(address).post(f"{gateway.url}/api/webhooks/{source}", content=body, headers=headers)
    return response.status_code, response.json()["outcome"]


def signed(provider, subject, decision="approved", **details):
    return calls.SIGNERS[provider].sign(calls.EVENTS[provider](subject, decision, **details))


def forged(provider, subject, **details):
    return calls.FORGERS[provider].sign(calls.EVENTS[provider](subject, **details))


def listed(gateway, **filters):
    query = {f"filter[{name}]": value for name, value in filters.items()}
    return gateway.data("GET", "/callbacks", params=query | {"page[limit]": 200})


def recheck(gateway, **body):
    return gateway.data("POST", "/callbacks/rechecks", body)


def restart(gateway, **settings):
    gateway.kill()
    gateway.settings |= settings
    return gateway.start()


def is_known(gateway, provider, subject, **query):
    return gateway.api("GET", f"/approvals/{provider}/{subject}", params=query).is_success
