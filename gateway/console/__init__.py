"""The operator's pages, rendered on the server."""

from gateway.console.site import console_routes

__all__ = ["console_routes"]
