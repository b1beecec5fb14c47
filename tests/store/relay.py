"""A TCP proxy in front of a store, which can be slow, or close the connection at commands that it does not know."""

import asyncio
import contextlib


class Relay:
    def __init__(self, port, delay=0.0, closes_at=()):
        self.port, self.delay, self.closes_at, self.round_trips = port, delay, closes_at, 0
        self._tasks = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader, writer):
        self._tasks.append(asyncio.create_task(self._serve(reader, writer)))

    async def _serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            from_store, to_store = await asyncio.open_connection("127.0.0.1", self.port)
            self._tasks.append(asyncio.create_task(self._answer(from_store, writer)))
            with contextlib.closing(to_store):
                while (data := await reader.read(1 << 20)) and not any(word in data for word in self.closes_at):
                    self.round_trips += 1
                    await asyncio.sleep(self.delay)
                    to_store.write(data)

    async def _answer(self, from_store, writer):
        while data := await from_store.read(1 << 20):
            writer.write(data)
