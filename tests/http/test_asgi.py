"""The application under plain uvicorn, and mounted in another."""

import contextlib
import logging
import signal
import subprocess
import sys

import httpx
import pytest
import structlog
from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.routing import Mount

from gateway.asgi import create_app
from gateway.settings import SettingsError
from tests.support import calls
from tests.support.processes import API_KEY, MASTER_KEY, Gateway, environment, is_running, wait_for

pytestmark = pytest.mark.anyio
UVICORN = (sys.executable, "-m", "uvicorn", "gateway.asgi:app")


def client_of(host):
    return httpx.AsyncClient(
        transport=httpx.ASGITransport(host), base_url="http://host", headers={"x-api-key": API_KEY}
    )


def test_under_plain_uvicorn_the_background_work_runs_and_the_store_stops(lab):
    statuses = [503, 200]
    monitor = lab.stand_in(lambda _: statuses.pop(0))
    gateway = Gateway(lab.folder, {"DFNS_WEBHOOK_SECRET": calls.DFNS_SECRET, "MONITOR_URL": monitor.url})
    gateway._command = [*UVICORN, "--port", str(gateway.port), "--http", "h11"]
    lab.stack.callback(gateway.close)
    calls.decide(gateway.start(), "dfns", "sig-1")
    wait_for(lambda: monitor.signals("sig-1", 200))
    store = gateway.store_pid
    gateway.stop()
    assert not is_running(store)
    assert len(gateway.logged("callback")) == 1
    assert "Application shutdown complete" in gateway.log
    assert "Traceback" not in gateway.log


def test_a_bad_setting_spares_the_import_and_stops_uvicorn_without_a_traceback(tmp_path):
    env = environment({"MONITOR_TIMEOUT": "soon"})
    result = subprocess.run(
        [*UVICORN, "--port", "0"], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=60
    )
    assert (result.returncode, "MONITOR_TIMEOUT" in result.stderr, "Traceback" in result.stderr) == (3, True, False)
    assert list(tmp_path.iterdir()) == []


def process_state():
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    return handlers, logging.root.level, list(logging.root.handlers), structlog.is_configured()


async def test_mounted_in_fastapi_beside_its_own_lifespan(lab):
    @contextlib.asynccontextmanager
    async def own_lifespan(_host):
        yield {"pool": "open"}

    host, before = FastAPI(lifespan=own_lifespan), process_state()
    environ = {
        "GATEWAY_API_KEY": API_KEY,
        "GATEWAY_DATA_DIR": str(lab.folder),
        "DFNS_WEBHOOK_SECRET": calls.DFNS_SECRET,
    }
    create_app(environ=environ).mount_in(host, "/custody")
    async with host.router.lifespan_context(host) as state, client_of(host) as client:
        assert (state, process_state()) == ({"pool": "open"}, before)
        body, headers = calls.SIGNERS["dfns"].sign(calls.EVENTS["dfns"]("sig-1"))
        assert (await client.post("/custody/api/webhooks/dfns", content=body, headers=headers)).status_code == 200
        answer = (await client.get("/custody/api/v2/approvals/dfns/sig-1")).json()
        assert (answer["data"]["status"], answer["links"]["self"]) == (
            "approved",
            "/custody/api/v2/approvals/dfns/sig-1",
        )
        assert (await client.get("/custody/openapi.json")).json()["servers"] == [{"url": "/custody"}]
        assert "_created" not in (await client.get("/custody/metrics")).text
        store = int((lab.folder / "store.pid").read_text())
    assert not is_running(store)


async def test_a_plain_mount_says_how_to_start_it_and_works_once_started(lab):
    environ = {"GATEWAY_API_KEY": API_KEY, "GATEWAY_REDIS_URL": lab.store().url, "GATEWAY_MASTER_KEY": MASTER_KEY}
    gateway = create_app(environ=environ | {"GATEWAY_ROOT_PATH": "/bank", "GATEWAY_DATA_DIR": str(lab.folder)})
    async with client_of(Starlette(routes=[Mount("/custody", gateway)])) as client:
        for _ in range(2):
            refused = await client.post("/custody/api/webhooks/dfns")
            assert (refused.status_code, "mount_in" in refused.json()["error"]["fix"]) == (503, True)
            async with gateway.lifespan():
                links = (await client.get("/custody/api/v2/approvals")).json()["links"]
                assert links["self"].startswith("/bank/custody/api/v2/approvals?")


async def test_an_admin_port_is_refused_and_not_ignored():
    with pytest.raises(SettingsError, match="GATEWAY_ADMIN_PORT"):
        async with create_app(environ={"GATEWAY_ADMIN_PORT": "9090"}).lifespan():
            pass
