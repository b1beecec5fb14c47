"""TLS contexts: whom outside calls trust, and the certificates that the gateway shows."""

import contextlib
import os
import ssl
import sys
import tempfile
from collections.abc import Iterator
from functools import lru_cache

from gateway.settings import Settings, SettingsError


def trust_store(settings: Settings) -> ssl.SSLContext:
    """The system's authorities and GATEWAY_EXTRA_CA. The context is shared, so do not change it."""
    return _client_context(settings.gateway.extra_ca)


def monitor_context(settings: Settings) -> ssl.SSLContext:
    return _showing(settings, "MONITOR_CLIENT_CERT", settings.monitor.client_cert)


def delivery_context(settings: Settings) -> ssl.SSLContext:
    return _showing(settings, "OUTBOUND_CLIENT_CERT", settings.outbound.client_cert)


def server_context(settings: Settings) -> ssl.SSLContext:
    return _server_context(settings.gateway.tls_cert or "", settings.gateway.tls_key or "")


def _showing(settings: Settings, variable: str, pem: str | None) -> ssl.SSLContext:
    return _client_context(settings.gateway.extra_ca, variable, pem) if pem else trust_store(settings)


@lru_cache(8)  # Reading the system's authorities is a large part of a start.
def _client_context(extra_ca: str | None, variable: str = "", identity: str | None = None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    context.set_alpn_protocols(["http/1.1"])
    if extra_ca:
        context.load_verify_locations(cadata=extra_ca)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # People are often handed the issuing authority alone.
    if identity:
        _load_identity(context, variable, identity)
        context.post_handshake_auth = True
    return context


@lru_cache(2)
def _server_context(certificate: str, key: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    _load_identity(context, "GATEWAY_TLS_CERT", certificate + key)
    return context


def _load_identity(context: ssl.SSLContext, variable: str, pem: str) -> None:
    """The settings have seen to it that the PEM is whole, and that the key is the first certificate's."""
    try:
        with _as_file(pem) as path:
            context.load_cert_chain(path, password="")
    except ssl.SSLError as error:
        if "TOO_SMALL" in str(error) or "TOO_WEAK" in str(error):
            raise SettingsError(f"{variable}: its key or signature is too weak for TLS; have it issued again") from None
        raise SettingsError(
            f"{variable}: OpenSSL cannot use it or its key ({error.reason}); have it issued again"
        ) from None


@contextlib.contextmanager
def _as_file(text: str) -> Iterator[str]:
    """`ssl` takes a key only from a path. On Linux that path is in memory, so the key touches no disk."""
    with contextlib.ExitStack() as stack:
        if sys.platform == "linux":
            descriptor = os.memfd_create("identity")
            stack.callback(os.close, descriptor)
            path = f"/proc/self/fd/{descriptor}"
        else:
            file = stack.enter_context(tempfile.NamedTemporaryFile())
            descriptor, path = file.fileno(), file.name
        os.write(descriptor, text.encode())
        yield path
