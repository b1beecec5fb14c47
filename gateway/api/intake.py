"""/api/webhooks/...: the routes that providers call."""

from dataclasses import dataclass

from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from gateway.inbound.sources import Source
from gateway.services import Services


@dataclass(frozen=True)
class _Intake:
    services: Services
    source: Source

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.services.pipeline.serve(self.source, scope, receive, send)


def intake_routes(services: Services) -> list[Route]:
    return [
        Route(f"/api/webhooks/{name}{end}", _Intake(services, source), methods=["POST"])
        for end in ("", "/")
        for name, source in services.sources.items()
    ]


def note_missed_route(services: Services, scope: Scope) -> None:
    """Called for each 404. A provider that was given a wrong URL must not go unseen."""
    if scope["method"] == "POST" and "webhook" in scope["path"].lower() and "/api/v2/" not in scope["path"]:
        services.report.missed_route(scope["path"], scope["client"][0] if scope.get("client") else "")
