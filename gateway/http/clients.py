"""Every client that calls out, built from the settings."""

from gateway.http.fetcher import Fetcher
from gateway.http.guard import Guard
from gateway.http.sender import Sender
from gateway.settings import Settings

MAX_MONITOR_CONNECTIONS = 512


def provider_fetcher(settings: Settings) -> Fetcher:
    return Fetcher()


def monitor_sender(settings: Settings) -> Sender:
    return Sender(settings.monitor.timeout, max_connections=MAX_MONITOR_CONNECTIONS)


def delivery_guard(settings: Settings) -> Guard:
    return Guard(allow_loopback=settings.outbound.allow_loopback)


def delivery_sender(settings: Settings, guard: Guard) -> Sender:
    return Sender(settings.outbound.timeout, resolver=guard)
