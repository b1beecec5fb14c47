"""The process: shutting down, and callers that dawdle."""

import contextlib
import resource
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import httpx
import pytest

from gateway.connections import MAX_UNFINISHED
from tests.support.calls import approval, decide, new_subject
from tests.support.processes import wait_for

HEAD = b"POST /api/webhooks/dfns HTTP/1.1\r\nhost: x\r\n"


@pytest.fixture(scope="module")
def gateway(module_lab):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 10_000)), hard))
    return module_lab.gateway()


def connect(stack, gateway, first_bytes=b""):
    connection = stack.enter_context(socket.create_connection(("127.0.0.1", gateway.port), timeout=30))
    with contextlib.suppress(ConnectionError):
        connection.sendall(first_bytes)
    return connection


def is_closed(connection):
    poll = select.poll()
    poll.register(connection, select.POLLIN)
    return bool(poll.poll(0))


def test_sigterm_finishes_the_requests_under_way(lab):
    release = Event()
    monitor = lab.stand_in(lambda _: release.wait(10) and 200)
    gateway = lab.gateway(MONITOR_URL=monitor.url)
    gateway.data("POST", "/approvals", {"provider": "dfns", "subjectId": "undecided"})
    with ThreadPoolExecutor() as pool:
        long_poll = pool.submit(approval, gateway, "dfns", "undecided", wait=60)
        call = pool.submit(decide, gateway, "dfns", "sig-1")
        monitor.wait_for_requests(1)
        gateway.process.terminate()
        assert long_poll.result()["status"] == "pending"
        with pytest.raises(httpx.TransportError):
            gateway.http.get("/healthz")
        release.set()
        assert call.result() == (200, "dispatched")
    assert gateway.process.wait(20) == 0
    assert approval(gateway.start(), "dfns", "sig-1")["dispatch"]["state"] == "settled"


def test_a_port_in_use_stops_the_start_with_one_line(gateway):
    result = gateway.command("serve")
    assert (result.returncode, result.stderr.count("\n"), "choose another" in result.stderr) == (1, 1, True)


@pytest.mark.parametrize("head", [b"x: " + b"y" * 40_000, b"x: y\r\n" * 200], ids=["long", "many"])
def test_an_endless_head_is_refused(gateway, head):
    with contextlib.ExitStack() as stack:
        assert connect(stack, gateway, HEAD + head).recv(12) == b"HTTP/1.1 431"


def test_thousands_of_dawdlers_make_way_for_callbacks_and_are_dropped(gateway):
    with contextlib.ExitStack() as stack:
        beginnings = (b"", b"\r\n", HEAD + b"x-drip: a")
        crowd = [connect(stack, gateway, beginnings[number % 3]) for number in range(MAX_UNFINISHED + 300)]
        assert decide(gateway, "dfns", new_subject()) == (200, "dispatched")
        wait_for(lambda: all(map(is_closed, crowd[:290])), 5)
        assert not is_closed(crowd[-1])

        heavy = [connect(stack, gateway, HEAD + b"content-length: 65000\r\n\r\n" + b"x" * 60_000) for _ in range(600)]
        wait_for(lambda: all(map(is_closed, heavy[:100])), 5)  # Together they are over the budget of bytes.
        assert decide(gateway, "dfns", new_subject()) == (200, "dispatched")

        last = [connect(stack, gateway, beginning) for beginning in beginnings]
        wait_for(lambda: all(map(is_closed, last)), 30)
