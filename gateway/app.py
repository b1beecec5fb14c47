"""The application: wiring and lifespan."""

import contextlib
from collections.abc import AsyncIterator, Callable
from functools import cache
from importlib.metadata import version
from typing import Any

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from gateway.api import approvals, deliveries, endpoints, events, health, intake, routing
from gateway.api.auth import Keyring, require
from gateway.api.openapi import openapi_document
from gateway.api.routing import as_refusal, error_response, json_response
from gateway.console import console_routes
from gateway.dispatcher.asyncapi import asyncapi_document
from gateway.dispatcher.proofs import public_jwks
from gateway.errors import Refusal
from gateway.masterkey import WrongMasterKey
from gateway.services import Services
from gateway.settings.generated import DEV_JWKS_PATH
from gateway.store import StoreUnavailable

# `/webhooks/events` must be matched before `/webhooks/{id}`.
OPERATIONS = [*approvals.operations, *events.operations, *endpoints.operations, *deliveries.operations]


def create_app(services: Services) -> Starlette:
    @contextlib.asynccontextmanager
    async def lifespan(_app: Starlette) -> AsyncIterator[dict[str, Any]]:
        async with services.running():
            yield {"on_shutdown": services.waiters.close}

    keyring = Keyring(services.settings.all_api_keys)
    routes = intake.intake_routes(services) + _plain_routes(services, keyring)
    routes += routing.routes(OPERATIONS, services, keyring)
    routes += console_routes(services, keyring)

    async def refuse(request: Request, error: Exception) -> Response:
        if not isinstance(error, HTTPException):
            return error_response(as_refusal(error))
        if error.status_code == 404:
            intake.note_missed_route(services, request.scope)
        return _http_error(error)

    handlers = dict.fromkeys((HTTPException, Refusal, StoreUnavailable, WrongMasterKey), refuse)
    app = Starlette(routes=routes, lifespan=lifespan, exception_handlers=handlers)
    app.router.redirect_slashes = False  # A client that does not follow a redirect would lose its request.
    return app


def _plain_routes(services: Services, keyring: Keyring) -> list[Route]:
    release = version("custody-gateway")
    providers = {name: source.provider for name, source in services.sources.items()}

    def document(path: str, build: Callable[[], object]) -> Route:
        built = cache(build)

        async def endpoint(_request: Request) -> Response:
            return json_response(built())

        return Route(path, endpoint)

    async def readyz(_request: Request) -> Response:
        ready, parts = health.readiness(services)
        return json_response(parts, 200 if ready else 503)

    async def metrics(request: Request) -> Response:
        require(keyring.of_request(request), "read")
        return Response(services.metrics.render(await health.gauges(services)), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    routes = [
        Route("/readyz", readyz),
        Route("/metrics", metrics),
        document("/healthz", lambda: {"status": "ok"}),
        document("/openapi.json", lambda: openapi_document(OPERATIONS, providers, release)),
        document("/asyncapi.json", lambda: asyncapi_document(services.dispatcher.catalogue, release)),
        document("/.well-known/jwks.json", lambda: public_jwks(services.master.proof_key)),
    ]
    if dev_jwks := services.settings.dev_jwks:
        routes.append(document(DEV_JWKS_PATH, lambda: dev_jwks))
    return routes


def _http_error(error: HTTPException) -> Response:
    name = error.detail.upper().replace(" ", "_")
    refusal = Refusal(error.status_code, name, f"{error.detail}.", "See /openapi.json for the routes.")
    return error_response(refusal, error.headers)
