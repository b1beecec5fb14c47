"""Runs the application under uvicorn, with the embedded store beside it unless an outside one is named."""

import asyncio
import contextlib
import gc
import os
import resource
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from multiprocessing import parent_process

import uvicorn
from starlette.types import ASGIApp
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from gateway.app import create_app
from gateway.http.connections import GuardedProtocol
from gateway.logs import configure_logging, log
from gateway.services import Services, open_store
from gateway.settings import Settings, SettingsError, warnings_for
from gateway.settings.generated import DEV_JWKS_PATH
from gateway.startup import prepare_store
from gateway.store.embedded import EmbeddedStore

# Longer than the idle time of common load balancers, so that they never reuse a connection that we are closing.
KEEP_ALIVE_SECONDS = 75
SHUTDOWN_SECONDS = 15
GC_THRESHOLD = 30_000


def serve(settings: Settings, on_listening: Callable[[str], None]) -> None:
    own = settings.gateway
    configure_logging(development=settings.development, level=own.log_level)
    _allow_many_files()
    # uvicorn passes SIGTERM on once it has drained. As an exit, that unwinds the stack and stops the store.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        listener = stack.enter_context(_bind(own.host, own.port))
        url = _url_of(listener)
        if settings.dev_jwks:
            settings = replace(settings, fireblocks=replace(settings.fireblocks, jwks_url=url + DEV_JWKS_PATH))
        store_url = own.redis_url or stack.enter_context(EmbeddedStore(own.data_dir).running())
        for warning in (*warnings_for(settings, os.environ), *asyncio.run(prepare_store(settings, store_url))):
            log.warning(warning)
        config = uvicorn.Config(
            partial(_worker_app, settings, store_url),
            factory=True,
            workers=own.workers,
            http=GuardedProtocol,
            ws="none",
            lifespan="on",
            log_config=None,
            access_log=False,
            server_header=False,
            headers=[("x-gateway-env", "development")] if settings.development else None,
            # uvicorn would otherwise believe X-Forwarded-For from any peer on loopback.
            proxy_headers=bool(own.trusted_proxies),
            forwarded_allow_ips=[str(network) for network in own.trusted_proxies],
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=max(SHUTDOWN_SECONDS, int(settings.monitor.timeout) + 5),
            timeout_worker_healthcheck=30,
        )
        listener.listen(config.backlog)
        log.info("listening", url=url, env=own.env, monitor=settings.monitor.chosen_kind, workers=own.workers)
        on_listening(url)
        if own.workers == 1:
            uvicorn.Server(config).run([listener])
        else:
            _run_workers(config, listener)


def _run_workers(config: uvicorn.Config, listener: socket.socket) -> None:
    with tempfile.TemporaryDirectory(prefix="custody-gateway-metrics-") as folder:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        supervisor = Multiprocess(config, [listener])
        supervisor.run()
    if any(worker.exitcode == STARTUP_FAILURE for worker in supervisor.processes):
        sys.exit(STARTUP_FAILURE)


def _worker_app(settings: Settings, store_url: str) -> ASGIApp:
    if parent := parent_process():
        configure_logging(development=settings.development, level=settings.gateway.log_level)

        def stop_with_parent() -> None:
            parent.join()  # If it is killed, an orphan would keep the port from the next start.
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=stop_with_parent, daemon=True).start()
    app = create_app(Services(settings, open_store(settings, store_url)))
    # By default the collector runs every few requests, and keeps walking those in flight and all that was imported.
    gc.freeze()
    gc.set_threshold(GC_THRESHOLD)
    return app


@contextlib.contextmanager
def _bind(host: str, port: int) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP) as listener:
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind((host, port))
        except (OSError, TypeError) as error:
            raise SettingsError(f"cannot listen on {host}:{port} ({error}); choose another --host or --port") from None
        yield listener


def _url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
