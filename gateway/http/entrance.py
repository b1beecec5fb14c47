"""What is settled about a request before it is routed: who sent it, and under which prefix."""

from collections.abc import Collection, Sequence
from ipaddress import IPv4Network, IPv6Network
from typing import Any, cast

from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

# How a socket that listens on `::` shows an IPv4 caller.
_MAPPED = "::ffff:"


def behind_proxies(app: ASGIApp, trusted: Sequence[IPv4Network | IPv6Network]) -> ASGIApp:
    """Believes the X-Forwarded headers of `trusted` peers, and shows an IPv4 caller under its IPv4 address."""

    async def unmapped(scope: Scope, receive: Receive, send: Send) -> None:
        if (client := scope.get("client")) and client[0].startswith(_MAPPED) and "." in client[0]:
            scope["client"] = (client[0].removeprefix(_MAPPED), client[1])
        await app(scope, receive, send)

    if not trusted:
        return unmapped
    mapped = [f"{_MAPPED}{net.network_address}/{96 + net.prefixlen}" for net in trusted if net.version == 4]
    return cast(ASGIApp, ProxyHeadersMiddleware(cast(Any, unmapped), [*map(str, trusted), *mapped]))


def add_prefix(scope: Scope, prefix: str, own_segments: Collection[str]) -> None:
    """Puts GATEWAY_ROOT_PATH before any prefix of a mount. As ASGI has it, `path` then begins with `root_path`."""
    root, path = scope.get("root_path", ""), scope["path"]
    if not _is_under(path, root):  # FastAPI's own `root_path` setting leaves it out of the path.
        path = scope.get("app_root_path", root) + path
    if not _is_under(root, prefix):
        # A caller that passes no proxy follows our links with the prefix still on. It can be told from a route, unless
        # it begins as one of them does.
        still_on = not root and _is_under(path, prefix) and prefix.split("/")[1] not in own_segments
        root, path = prefix + root, path if still_on else prefix + path
    if path != scope["path"] and scope.get("raw_path"):
        scope["raw_path"] = path.removesuffix(scope["path"]).encode() + scope["raw_path"]
    scope["root_path"], scope["path"] = root, path


def _is_under(path: str, prefix: str) -> bool:
    return f"{path}/".startswith(f"{prefix}/") or not prefix


def with_header(app: ASGIApp, name: bytes, value: bytes) -> ASGIApp:
    async def marked(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message.get("headers", ()), (name, value)]}
            await send(message)

        await app(scope, receive, send_marked)

    return marked
