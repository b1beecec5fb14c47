"""Where a delivery may connect: https, to public addresses, and to the very address that was checked."""

import asyncio
import ipaddress
import re
import socket
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Address, IPv6Address, ip_network

from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

LookUp = Callable[[str], Awaitable[list[str]]]
DNS_DEADLINE = 4.0

# From IANA's special-purpose registries. `ipaddress.is_global` lets several of these through.
_BLOCKED = [
    ip_network(network)
    for network in (
        *("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12"),
        *("192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24", "192.168.0.0/16", "198.18.0.0/15", "198.51.100.0/24"),
        *("203.0.113.0/24", "224.0.0.0/3", "2001::/23", "2001:db8::/32", "3fff::/20"),
        "168.63.129.16/32",  # Azure's host agent, on an address that looks public.
    )
]
_GLOBAL_UNICAST, _NAT64 = ip_network("2000::/3"), ip_network("64:ff9b::/96")
_LOOPBACK_NAME = re.compile(r"(.+\.)?localhost")
_INNER_NAME = re.compile(
    r"(.+\.)?(local|localdomain|internal|home\.arpa|metadata\.goog|metadata\.tencentyun\.com)|[^.]+"
)
_ENDS_IN_NUMBER = re.compile(r"(.*\.)?([0-9]+|0x[0-9a-f]*)")
_HOST_NAME = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


class Blocked(OSError):
    """An OSError, so that aiohttp reports it as a failure to resolve."""

    def __init__(self, reason: str) -> None:
        super().__init__(None, reason)


def is_public(address: IPv4Address | IPv6Address) -> bool:
    if isinstance(address, IPv6Address):
        wrapped = IPv4Address(address.packed[-4:]) if address in _NAT64 else address.ipv4_mapped or address.sixtofour
        if wrapped is not None:
            return is_public(wrapped)
        if address not in _GLOBAL_UNICAST or address.scope_id:
            return False
    return not any(address in network for network in _BLOCKED)


class Guard(AbstractResolver):
    """Also the sender's resolver, so that the addresses it vets are the only ones that aiohttp is given to dial."""

    def __init__(self, *, allow_loopback: bool, look_up: LookUp | None = None) -> None:
        self._allow_loopback = allow_loopback
        self._look_up = look_up or self._ask_system
        # Threads of its own, so that a subscriber's slow DNS cannot hold up the monitor's.
        self._threads = ThreadPoolExecutor(16, "dns")
        self._asking: dict[str, asyncio.Future[list[str]]] = {}

    def check(self, text: str) -> URL:
        """All that can be judged without DNS. aiohttp does not ask its resolver about a literal address."""
        try:
            url = URL(text)
            host = (url.raw_host or "").lower().removesuffix(".")
        except (ValueError, IndexError):
            raise Blocked("it is not a URL") from None
        if not host or url.scheme not in ("http", "https") or url.port == 0 or re.search(r"[\s\\\x00-\x1f]", text):
            raise Blocked("it is not an https URL")
        if "@" in url.raw_authority or "@" in re.split(r"[/?#]", text.partition("//")[2])[0]:
            raise Blocked("it holds credentials")
        loopback = self._check_host(host)
        if loopback and not self._allow_loopback:
            raise Blocked("it names this machine")
        if url.scheme != "https" and not loopback:
            raise Blocked("it is not https")
        return url

    async def check_resolved(self, text: str) -> None:
        """For a new URL. A name with no address yet is accepted, since each connection is vetted anyway."""
        host = self.check(text).raw_host or ""
        try:
            if _literal(host) is None:
                await self.resolve(host)
        except Blocked:
            raise
        except OSError:
            return

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        try:
            async with asyncio.timeout(DNS_DEADLINE):
                found = [ipaddress.ip_address(address) for address in await self._look_up(host)]
        except TimeoutError:
            raise OSError(None, "the DNS look-up timed out") from None
        if not found:
            raise OSError(None, "the name has no address")
        loopback = self._allow_loopback and _LOOPBACK_NAME.fullmatch(host.lower().removesuffix("."))
        if not all(address.is_loopback if loopback else self._may_dial(address) for address in found):
            raise Blocked("its name resolves to an address that is not public")
        return [
            ResolveResult(
                hostname=host,
                host=str(address),
                port=port,
                family=socket.AF_INET if address.version == 4 else socket.AF_INET6,
                proto=0,
                flags=socket.AI_NUMERICHOST | socket.AI_NUMERICSERV,
            )
            for address in found
        ]

    async def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _may_dial(self, address: IPv4Address | IPv6Address) -> bool:
        return is_public(address) or (self._allow_loopback and address.is_loopback)

    def _check_host(self, host: str) -> bool:
        """Whether the host is loopback. Raises if it is otherwise barred."""
        if (address := _literal(host)) is not None:
            if not address.is_loopback and not is_public(address):
                raise Blocked("its address is not public")
            return address.is_loopback
        if _ENDS_IN_NUMBER.fullmatch(host):
            raise Blocked("its address is written in decimal, octal or hex shorthand")
        if len(host) > 253 or not _HOST_NAME.fullmatch(host):
            raise Blocked("its host is not a valid name")
        if _LOOPBACK_NAME.fullmatch(host):
            return True
        if _INNER_NAME.fullmatch(host):
            raise Blocked("its host is a local or cloud-metadata name")
        return False

    async def _ask_system(self, host: str) -> list[str]:
        """One thread for each name, however many attempts wait for it."""
        if host not in self._asking:
            self._asking[host] = asyncio.get_running_loop().run_in_executor(self._threads, _addresses, host)
            self._asking[host].add_done_callback(lambda _: self._asking.pop(host))
        return await asyncio.shield(self._asking[host])


def _addresses(host: str) -> list[str]:
    try:
        return list(dict.fromkeys(str(info[4][0]) for info in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)))
    except (OSError, UnicodeError):
        return []


def _literal(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
