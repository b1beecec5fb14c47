"""The usual proxy variables, which apply to key sets and providers' APIs alone."""

import ipaddress
import re
from collections.abc import Mapping
from typing import NamedTuple

from yarl import URL

_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")
_WITH_PORT = re.compile(r"(\[.*\]|[^:]*):([0-9]{1,5})")


class UnusableProxy(Exception):
    pass


class Proxy(NamedTuple):
    variable: str
    url: URL


def proxy_for(url: URL, environ: Mapping[str, str]) -> Proxy | None:
    """A variable that cannot work raises UnusableProxy, but only for a URL that would go through it."""
    host = (url.raw_host or "").lower().removesuffix(".")
    variable, value = _first_set(environ, f"{url.scheme}_proxy", "all_proxy")
    exceptions = _first_set(environ, "no_proxy")[1].lower().replace(",", " ").split()
    if not value or host in _THIS_MACHINE or any(_covers(entry, host, url.port) for entry in exceptions):
        return None
    try:
        proxy = URL(value if "://" in value else f"http://{value}")
        if proxy.scheme in ("http", "https") and proxy.raw_host and proxy.port:
            return Proxy(variable, proxy)
    except (ValueError, IndexError):
        pass
    raise UnusableProxy(
        f"{variable}: write a proxy such as http://proxy:3128 (SOCKS is not supported), or add {host} to NO_PROXY"
    )


def _first_set(environ: Mapping[str, str], *names: str) -> tuple[str, str]:
    for name in names:
        for spelling in (name, name.upper()):
            if value := environ.get(spelling, "").strip():
                return spelling, value
    return "", ""


def _covers(entry: str, host: str, port: int | None) -> bool:
    """As in curl, a range covers a host that is written as an address, and a name covers its subdomains too."""
    if entry == "*":
        return True
    entry = entry.rpartition("://")[2]
    if with_port := _WITH_PORT.fullmatch(entry):
        return int(with_port[2]) == port and _covers(with_port[1], host, port)
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host}".endswith("." + entry.lstrip("*").strip("."))
    try:
        return address in ipaddress.ip_network(entry.replace("[", "").replace("]", ""), strict=False)
    except ValueError:
        return False
