"""The process: shutting down, and callers that dawdle."""

import contextlib
import errno
import re
import resource
import select
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import httpx
import pytest

from gateway.http.connections import MAX_PIPELINED, MAX_UNFINISHED
from tests.support.calls import EVENTS, SIGNERS, approval, decide, new_subject, post
from tests.support.processes import API_KEY, COMMAND, MASTER_KEY, environment, wait_for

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


def test_with_workers_sigterm_refuses_new_callers_while_requests_finish(lab):
    release = Event()
    monitor = lab.stand_in(lambda _: release.wait(20) and 200)
    gateway = lab.gateway("--workers", "2", MONITOR_URL=monitor.url, MONITOR_TIMEOUT=30)

    def is_refused():
        with socket.socket() as caller:
            return caller.connect_ex(("127.0.0.1", gateway.port)) == errno.ECONNREFUSED

    with ThreadPoolExecutor() as pool:
        call = pool.submit(decide, gateway, "dfns", "sig-1")
        monitor.wait_for_requests(1)
        gateway.process.terminate()
        wait_for(is_refused, 10)
        assert not call.done()
        release.set()
        assert call.result() == (200, "dispatched")
    assert gateway.process.wait(20) == 0
    assert gateway.logged("callback")[-1]["outcome"] == "dispatched"


@pytest.mark.parametrize("path", ["//api/webhooks/dfns", "/api/webhooks/dnfs", "/api/webhook/dfns"])
def test_a_callback_to_a_wrong_route_is_seen(gateway, path):
    assert gateway.http.post(gateway.url + path, content=b"{}").status_code == 404
    line = gateway.logged("a callback missed its route")[-1]
    assert (line["level"], line["path"], line["client"]) == ("warning", path, "127.0.0.1")
    token = re.findall(r'name="csrf" value="(\w+)"', gateway.http.get("/console/sign-in").text)[0]
    gateway.http.post("/console/sign-in", data={"key": API_KEY, "csrf": token})
    wait_for(lambda: path in gateway.http.get("/console/refusals").text)
    gateway.http.cookies.clear()


def test_calls_to_wrong_routes_do_not_flood_the_log(gateway):
    for _ in range(60):
        gateway.http.post("/api/webhooks/none")
    assert len(gateway.logged("a callback missed its route")) < 30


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


@pytest.mark.parametrize("chunked", [False, True])
def test_a_callback_that_offers_http2_keeps_its_body(gateway, chunked):
    offer = {"connection": "Upgrade, HTTP2-Settings", "upgrade": "h2c", "http2-settings": "AAMAAABk"}
    for _ in range(2):  # The second is on the same connection.
        body, headers = SIGNERS["dfns"].sign(EVENTS["dfns"](new_subject()))
        assert post(gateway, "dfns", iter([body]) if chunked else body, headers | offer) == (200, "dispatched")


def read_until_closed(connection):
    received = b""
    with contextlib.suppress(ConnectionError):
        while chunk := connection.recv(65_536):
            received += chunk
    return received


def test_a_trailer_is_not_a_header(gateway):
    body, headers = SIGNERS["dfns"].sign(EVENTS["dfns"](new_subject()))
    trailers = "".join(f"{name}: {value}\r\n" for name, value in headers.items()).encode()
    rest = b"connection: close\r\ntransfer-encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n%s\r\n" % (
        len(body),
        body,
        trailers,
    )
    with contextlib.ExitStack() as stack:
        assert read_until_closed(connect(stack, gateway, HEAD + rest)).endswith(b'"bad_signature"}')


@pytest.mark.parametrize("trailers", [b"x: " + b"y" * 40_000, b"x: y\r\n" * 200], ids=["long", "many"])
def test_endless_trailers_after_an_early_answer_are_cut_off(gateway, trailers):
    with contextlib.ExitStack() as stack:
        connection = connect(stack, gateway, b"POST /none HTTP/1.1\r\nhost: x\r\ntransfer-encoding: chunked\r\n\r\n")
        assert connection.recv(12) == b"HTTP/1.1 404"
        connection.sendall(b"0\r\n" + trailers)
        connection.settimeout(5)  # Well before the request's deadline.
        assert b"HTTP/1.1" not in read_until_closed(connection)


@pytest.mark.parametrize(("sent", "answered"), [(MAX_PIPELINED, MAX_PIPELINED), (500, 0)])
def test_pipelining_has_a_bound(gateway, sent, answered):
    request = b"GET /healthz HTTP/1.1\r\nhost: x\r\n%s\r\n"
    with contextlib.ExitStack() as stack:
        connection = connect(stack, gateway, request % b"" * (sent - 1) + request % b"connection: close\r\n")
        assert read_until_closed(connection).count(b"HTTP/1.1 200") == answered


def test_a_log_that_cannot_be_written_costs_no_callback(lab):
    gateway = lab.gateway()
    gateway.stop()
    with Path("/dev/full").open("wb") as full_disk:
        command, env = [*COMMAND, "serve"], environment(gateway.settings)
        gateway.process = subprocess.Popen(command, cwd=gateway.folder, env=env, stderr=full_disk)
    wait_for(gateway._answers)
    assert decide(gateway, "dfns", "sig-1") == (200, "dispatched")


def test_a_sigterm_that_lands_in_a_finaliser_still_stops_it(tmp_path):
    program = """
import os, signal
from gateway import server
from gateway.settings import load_settings

class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

server.serve(load_settings(os.environ), lambda *_: Finalised() and None)
"""
    settings = {"GATEWAY_PORT": 0, "GATEWAY_DATA_DIR": tmp_path, "GATEWAY_MASTER_KEY": MASTER_KEY}
    done = subprocess.run([sys.executable, "-c", program], env=environment(settings), capture_output=True, timeout=60)
    assert done.returncode == 0, done.stderr
