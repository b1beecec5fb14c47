"""Runs restate_scenarios.py in a network namespace, since Restate asks the internet for its latest release at start."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def test_against_the_real_server(need, tmp_path):
    binary = need("restate-server", *ROOT.glob(".tools/node_modules/@restatedev/restate-server-linux-*/bin/*"))
    unshare = [need("unshare"), "-n" if os.geteuid() == 0 else "-rn"]
    isolated = [*unshare, "sh", "-c", '"$0" link set lo up && exec "$@"', need("ip", "/usr/sbin/ip", "/sbin/ip")]
    if (probe := subprocess.run([*isolated, "true"], capture_output=True, text=True)).returncode:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"no network namespace: {probe.stderr}")

    scenarios = Path(__file__).with_name("restate_scenarios.py")
    command = [*isolated, sys.executable, "-m", "pytest", scenarios, "-q", "-p", "no:cacheprovider"]
    command += ["--basetemp", tmp_path / "scenarios"]
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    env["TEST_RESTATE_BINARY"] = binary
    with subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True, process_group=0) as inner:
        try:
            report = inner.communicate(timeout=110)[0]
        except BaseException:
            os.killpg(inner.pid, signal.SIGKILL)
            raise
    if inner.returncode:
        pytest.fail(report, pytrace=False)
    assert "skipped" not in report.splitlines()[-1]
