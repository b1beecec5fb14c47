"""The one connection to the store. Calls made while a batch is under way share the next round trip and its fsync."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

import hiredis
from msgspec import Struct
from redis.asyncio.connection import AbstractConnection
from redis.exceptions import MovedError, NoScriptError, ReadOnlyError, RedisError, ResponseError

from gateway.store.address import Address
from gateway.store.errors import StoreUnavailable
from gateway.store.format import check_format
from gateway.store.scripts import Script

# Short enough that a callback can still signal the monitor within a second of a hang.
DEADLINE = 0.8
CONNECT_DEADLINE = 5.0
# A call can queue behind one WAIT and then make its own, and a server ends each up to 100 ms late. Both fit DEADLINE.
REPLICA_WAIT_MS = 250
MAX_WAITING_CALLS = 20_000
# An upgrade tells instances that know the new format from those that do not by this name.
CLIENT_NAME = "custody-gateway"

Argument = str | bytes | int
_pack: Callable[[Any], bytes] = hiredis.pack_command


class NotReplicated(StoreUnavailable):
    """The primary ran the call, but too few replicas confirmed it."""

    def __init__(self, reply: Any) -> None:
        super().__init__("too few replicas confirmed the write")
        self.reply = reply


class _Call(Struct):
    packed: bytes
    durable: bool
    deadline: float
    reply: asyncio.Future[Any]


class Link:
    def __init__(
        self, url: str, prefix: str, *, wait_replicas: int = 0, deadline: float = DEADLINE, allow_old: bool = False
    ) -> None:
        """`allow_old` opens a store of an earlier format too, to export, examine or upgrade it."""
        self.prefix = f"{{{prefix}}}:"  # One hash tag, so that a cluster keeps every key in one slot.
        self.wait_replicas = wait_replicas
        self._address = Address(url)
        self._deadline, self._allow_old = deadline, allow_old
        self._waiting: list[_Call] = []
        self._sending: asyncio.Task[None] | None = None
        self._connecting: asyncio.Task[AbstractConnection] | None = None
        # Where to connect next. None is the URL's own server; the others were learnt from a cluster.
        self._nodes: list[tuple[str, int] | None] = [None]

    async def run(self, script: Script, *arguments: Argument, durable: bool = False) -> Any:
        """Runs a script. A durable one also waits for replicas, where the settings ask for that."""
        reply = await self._submit(("EVALSHA", script.sha, 1, self.prefix, *arguments), durable)
        if isinstance(reply, NoScriptError | MovedError):  # Either way it did not run.
            reply = await self._submit(("EVAL", script.source, 1, self.prefix, *arguments), durable)
        return _checked(reply)

    async def command(self, *arguments: Argument) -> Any:
        return _checked(await self._submit(arguments, False))

    async def connect(self) -> None:
        """Waits for the connection, which can take longer than a call may."""
        try:
            await self._connection()
        except (RedisError, OSError) as error:
            await self.disconnect()
            raise StoreUnavailable(_describe(error)) from None

    async def close(self) -> None:
        if self._sending:
            await self._sending
        await self.disconnect()

    def _submit(self, arguments: tuple[Argument, ...], durable: bool) -> asyncio.Future[Any]:
        if len(self._waiting) >= MAX_WAITING_CALLS:
            raise StoreUnavailable("too many calls are waiting for the store")
        loop = asyncio.get_running_loop()
        call = _Call(_pack(arguments), durable, loop.time() + self._deadline, loop.create_future())
        self._waiting.append(call)
        if self._sending is None:
            self._sending = loop.create_task(self._send_waiting())
        return call.reply

    async def _send_waiting(self) -> None:
        try:
            while self._waiting:
                batch, self._waiting = self._waiting, []
                try:
                    async with asyncio.timeout_at(batch[0].deadline):
                        replies = await self._exchange(batch)
                except Exception as error:  # Whatever went wrong, no caller may be left waiting.
                    batch, self._waiting = batch + self._waiting, []
                    replies = [StoreUnavailable(_describe(error)) for _ in batch]
                    if self._connecting and self._connecting.done():
                        await self.disconnect()
                for call, reply in zip(batch, replies, strict=True):
                    if not call.reply.done():
                        call.reply.set_result(reply)
        finally:
            self._sending = None

    async def _exchange(self, batch: list[_Call]) -> list[Any]:
        connection = await self._connection()
        commands = [call.packed for call in batch]
        waits = self.wait_replicas and any(call.durable for call in batch)
        if waits:
            commands.append(_pack(("WAIT", self.wait_replicas, REPLICA_WAIT_MS)))
        await connection.send_packed_command(b"".join(commands), check_health=False)
        replies: list[Any] = []
        lost_primary = False
        for _ in commands:
            try:
                replies.append(await connection.read_response())
            except ResponseError as error:
                replies.append(error)
                lost_primary |= isinstance(error, MovedError | ReadOnlyError)
        if lost_primary:
            await self.disconnect()
        if waits and not (isinstance(confirmed := replies.pop(), int) and confirmed >= self.wait_replicas):
            for index, call in enumerate(batch):
                if call.durable and not isinstance(replies[index], Exception):
                    replies[index] = NotReplicated(replies[index])
        return replies

    async def _connection(self) -> AbstractConnection:
        # Its own task, so that a slow handshake outlives the deadline of the call that began it.
        if self._connecting is None:
            self._connecting = asyncio.create_task(asyncio.wait_for(self._open(), CONNECT_DEADLINE))
        if not self._connecting.done():
            await asyncio.wait([self._connecting])
        return self._connecting.result()

    async def _open(self) -> AbstractConnection:
        node = self._nodes[0]
        self._nodes.append(self._nodes.pop(0))
        for _ in range(3):
            connection = await self._address.connection(node)
            try:
                await connection.connect()  # type: ignore[no-untyped-call]
                try:
                    await _ask(connection, "CLIENT", "SETNAME", CLIENT_NAME)
                except RedisError:  # A server, an ACL or a proxy may refuse it, or close the connection at it.
                    await connection.connect()  # type: ignore[no-untyped-call]
                check_format(await _ask(connection, "GET", self.prefix + "format"), allow_old=self._allow_old)
                await self._learn_cluster(connection)
            except BaseException as error:
                await connection.disconnect(nowait=True)
                if not isinstance(error, MovedError):
                    raise
                node = error.node_addr
            else:
                return connection
        raise StoreUnavailable("the cluster's nodes disagree on who holds our slot")

    async def _learn_cluster(self, connection: AbstractConnection) -> None:
        """Remembers a cluster's nodes, so that the new primary is found even if the URL's own node died."""
        with contextlib.suppress(ResponseError):  # Not a cluster, or not ours to ask.
            slots = await _ask(connection, "CLUSTER", "SLOTS")
            self._nodes = [None, *{(node[0].decode(), node[1]) for span in slots for node in span[2:] if node[0]}]

    async def disconnect(self) -> None:
        """The next call connects anew."""
        connecting, self._connecting = self._connecting, None
        if connecting:
            connecting.cancel()
            await asyncio.wait([connecting])
            if not connecting.cancelled() and connecting.exception() is None:
                await connecting.result().disconnect(nowait=True)


async def _ask(connection: AbstractConnection, *arguments: Argument) -> Any:
    await connection.send_packed_command(_pack(arguments), check_health=False)
    return await connection.read_response()


def _checked(reply: Any) -> Any:
    if isinstance(reply, Exception):
        raise reply if isinstance(reply, StoreUnavailable) else StoreUnavailable(_describe(reply))
    return reply


def _describe(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "the store did not answer in time"
    return str(error) if isinstance(error, StoreUnavailable) else f"{type(error).__name__}: {str(error)[:500]}"
