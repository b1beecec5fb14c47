"""Starts `custody-gateway` commands by forking a process that has imported them already.

Importing takes most of a command's time, and the tests run hundreds. Each is still a process of its own, with its own
environment, folder, files and exit status.
"""

import atexit
import contextlib
import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import click


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, reports: socket.socket) -> None:
        self._reports = reports
        self.pid = int(reports.recv(16, socket.MSG_WAITALL))
        self.returncode: int | None = None

    def poll(self, timeout: float | None = 0) -> int | None:
        if self.returncode is None and select.select([self._reports], [], [], timeout)[0]:
            with self._reports:
                self.returncode = int(self._reports.recv(16, socket.MSG_WAITALL))
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        if (status := self.poll(timeout)) is None:
            raise subprocess.TimeoutExpired("custody-gateway", timeout or 0)
        return status

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


class ForkServer:
    def __init__(
        self, environment: Mapping[str, str], program: Sequence[str] = (__file__,), cwd: Path | None = None
    ) -> None:
        """`program` is this file, or one that ends by running it. Its last argument will be its socket."""
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [sys.executable, *program, str(theirs.fileno())]
            self._process = subprocess.Popen(command, cwd=cwd, env=environment, pass_fds=[theirs.fileno()])

    def start(self, arguments: Sequence[str], cwd: Path, env: Mapping[str, str], files: Sequence[IO[Any]]) -> Forked:
        """`files` are its standard input, output and error."""
        ours, theirs = socket.socketpair()
        with theirs:
            request = json.dumps([list(arguments), str(cwd), dict(env)]).encode()
            socket.send_fds(self._requests, [request], [*(file.fileno() for file in files), theirs.fileno()])
        return Forked(ours)

    def close(self) -> None:
        self._requests.close()
        self._process.wait()


def _serve(requests: socket.socket) -> list[str]:
    """Returns only in a command's own process, with its arguments."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, files, _, _ = socket.recv_fds(requests, 1 << 18, 4)
        if not request:
            os._exit(0)
        if os.fork() == 0:
            requests.close()
            return _keep(json.loads(request), files)
        for file in files:
            os.close(file)


def _keep(request: list[Any], files: list[int]) -> list[str]:
    """Forks the command, and stays to report its id and its exit status."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if pid := os.fork():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with contextlib.suppress(OSError):
            os.write(files[3], b"%16d" % pid)
            os.write(files[3], b"%16d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    arguments, cwd, env = request
    for standard, file in enumerate(files[:3]):
        os.dup2(file, standard)
    for file in files:
        os.close(file)
    os.chdir(cwd)
    if any(env.get(name) != os.environ.get(name) for name in ("SSL_CERT_FILE", "SSL_CERT_DIR")):
        trust._client_context.cache_clear()
    os.environ.clear()
    os.environ.update(env)
    return list(arguments)


def _leave(statuses: list[int]) -> None:
    """The last thing to run at exit. Taking the modules apart would copy every page that was shared."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(statuses[0])


if __name__ == "__main__":
    del sys.path[0]
    atexit.register(_leave, statuses := list[int]())
    for module in ("gateway.server", "uvicorn.lifespan.on", "uvicorn.loops.uvloop"):
        importlib.import_module(module)
    from gateway.cli import main
    from gateway.http import trust

    main.get_command(click.Context(main), "")  # It loads them all.
    trust._client_context(None)  # Reading the system's authorities is the rest of a start.
    gc.freeze()
    try:
        main(_serve(socket.socket(fileno=int(sys.argv[-1]))), prog_name="custody-gateway")
    except SystemExit as ending:
        if isinstance(ending.code, int):
            statuses.append(ending.code)
        raise
