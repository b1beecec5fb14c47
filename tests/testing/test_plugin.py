"""The pytest plugin, as a project of its own uses it. Each test runs pytest in a child process."""

import contextlib
import os
import signal
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import pytest

from tests.support.processes import environment, wait_for

SUITE = """
import asyncio
import sys

import pytest

import providers


@pytest.mark.parametrize("decision", ["approved", "rejected"] * 2)
def test_each_test_has_its_own_approvals(custody_gateway, decision):
    assert custody_gateway.decide("dfns", "sig-1", decision) == "dispatched"
    assert custody_gateway.approval("dfns", "sig-1")["status"] == decision
    assert providers.OURS and "gateway.server" not in sys.modules


@pytest.mark.asyncio
async def test_a_monitor_on_the_same_loop(custody_gateway_factory):
    async def monitor(reader, writer):
        await reader.readuntil(b"}}")
        writer.write(b"HTTP/1.1 204 No Content\\r\\nconnection: close\\r\\n\\r\\n")
        writer.close()

    async with await asyncio.start_server(monitor, "127.0.0.1") as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        gateway = custody_gateway_factory(MONITOR_URL=url, MONITOR_TIMEOUT=1)
        assert await asyncio.to_thread(gateway.decide, "ripple", "intent-1") == "dispatched"
        with pytest.raises(AssertionError, match="asyncio.to_thread"):
            gateway.decide("ripple", "intent-2")


def test_that_fails(custody_gateway):
    assert custody_gateway.send("dfns", {}).outcome == custody_gateway.decide("dfns", "sig-1")
"""
HANGS = """
import pathlib
import time


def test_that_hangs(custody_gateway):
    pathlib.Path("started").touch()
    time.sleep(60)
"""


@contextlib.contextmanager
def project(folder, suite, *options, **settings):
    for name in ("providers", "tmp"):
        (folder / name).mkdir()
    (folder / "providers/__init__.py").write_text("OURS = True\n")
    (folder / "conftest.py").write_text('pytest_plugins = ["gateway.testing.plugin"]\n')
    (folder / "test_it.py").write_text(suite)
    env = {name: value for name, value in environment(settings).items() if not name.startswith("PYTEST_")}
    env |= {"TMPDIR": str(folder / "tmp"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp=base", *options]
    command += [f"-pno:{plugin}" for plugin in ("schemathesis", "hypothesispytest", "valkey")]  # They load slowly.
    with subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True, process_group=0) as run:
        try:
            yield run
        finally:
            run.kill()


def processes_in(folder):
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with contextlib.suppress(OSError):
            found += [link] * link.readlink().is_relative_to(folder)
    return found


def leftovers(folder):
    """But for the folder of links to sockets, which all of a user's gateways share."""
    files = [path for path in (folder / "tmp").iterdir() if path.name != f"custody-gateway-{os.getuid()}"]
    return files + processes_in(folder)


def test_a_sync_and_async_suite_under_xdist_with_settings_of_its_own(tmp_path):
    options = ("-p", "xdist.plugin", "-p", "pytest_asyncio.plugin", "-n", "2")
    with project(tmp_path, SUITE, *options, GATEWAY_MAX_BODY_BYTES=1, MONITOR_KIND="none of them") as run:
        report = run.communicate(timeout=100)[0]
    assert "1 failed, 5 passed" in report, report
    assert "outcome='malformed' reason='kind" in report.partition("Captured log of the gateway")[2], report
    assert leftovers(tmp_path) == []


@pytest.mark.skipif(sys.platform != "linux", reason="it finds processes through /proc")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_nothing_outlives_the_run(tmp_path, ending):
    with project(tmp_path, HANGS) as run:
        wait_for((tmp_path / "started").exists, 60)
        assert len(processes_in(tmp_path)) == 4  # pytest, the launcher, the gateway and its store.
        os.killpg(run.pid, ending)
        run.communicate(timeout=30)
    wait_for(lambda: leftovers(tmp_path) == [], 0 if ending == signal.SIGINT else 20)


def test_installing_the_package_does_not_load_the_plugin():
    assert {entry.group for entry in distribution("custody-gateway").entry_points} == {"console_scripts"}
