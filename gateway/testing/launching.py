"""Talks to gateway/launcher.py, a process of its own, so that a test's process loads none of the server."""

import contextlib
import itertools
import json
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, Self

from gateway.testing.signers import FireblocksSigner


class GatewayError(AssertionError):
    """The gateway did not do what a test asked of it. The message has the gateway's own reason."""


class Launcher:
    """Every gateway that it starts ends when it is closed, or when this process ends in any way."""

    def __init__(self) -> None:
        self._root = Path(tempfile.mkdtemp(prefix="custody-gateway-"))
        self._numbers, self._lock = itertools.count(), threading.Lock()
        with (self._root / "launcher.log").open("wb") as log:
            self._process = subprocess.Popen(
                # With -P, a module in the user's folder cannot stand in for one that the gateway imports.
                [sys.executable, "-P", "-m", "gateway.launcher", self._root],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,  # It must outlast a signal to our whole group, to clean up after us.
            )
        self.fireblocks = FireblocksSigner()  # One key for all its gateways, since making one is slow.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()

    def new_folder(self) -> Path:
        folder = Path(tempfile.mkdtemp(dir=self._root, prefix=""))
        (folder / "data/dev").mkdir(parents=True)
        (folder / "data/dev/fireblocks-key.pem").write_text(self.fireblocks.private_key_pem)
        return folder

    def start(self, folder: Path, port: int, settings: dict[str, str], config: Path | None) -> dict[str, Any]:
        """Where it listens and what it trusts. A gateway that is running in the folder is stopped first."""
        answer = self._ask(folder, port=port, settings=settings, config=config, cwd=Path.cwd())
        if "url" not in answer:
            raise GatewayError(f"the gateway did not start:\n{(folder / 'gateway.log').read_text(errors='replace')}")
        return answer

    def stop(self, folder: Path) -> None:
        self._ask(folder)

    def _ask(self, folder: Path, **request: object) -> dict[str, Any]:
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None
        assert answers is not None
        with self._lock, contextlib.suppress(BrokenPipeError):
            number = next(self._numbers)
            print(json.dumps(request | {"folder": folder, "number": number}, default=str), file=requests, flush=True)
            for line in answers:
                answer: dict[str, Any] = json.loads(line)
                if answer["number"] == number:  # Any other is for a request that was interrupted.
                    return answer
        raise GatewayError(f"the gateway's launcher has ended:\n{(self._root / 'launcher.log').read_text()}")
