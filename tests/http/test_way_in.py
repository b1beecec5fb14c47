"""One gateway with its own TLS, an admin port and a prefix, on an IPv6 socket behind a trusted IPv4 proxy."""

import contextlib
import select
import socket
import ssl

import httpx
import pytest

from gateway.http.entrance import add_prefix
from tests.support import calls
from tests.support.processes import API_KEY, COMMAND, PLAIN, Gateway, free_port, wait_for

PROVIDER = "192.0.2.7"
FILE_LIMIT = 256


@pytest.fixture(scope="module")
def tls(authority):
    return ssl.create_default_context(cafile=authority.file)


@pytest.fixture(scope="module")
def gateway(module_lab, authority, tls):
    certificate, key = authority.issue()
    settings = {
        "GATEWAY_HOST": "::ffff:127.0.0.1",  # Callers look as they do on `::`, yet it listens on loopback alone.
        "GATEWAY_TLS_CERT": certificate,
        "GATEWAY_TLS_KEY": key,
        "GATEWAY_ADMIN_PORT": free_port(),
        "GATEWAY_ROOT_PATH": "/custody",
        "GATEWAY_TRUSTED_PROXIES": "127.0.0.1",
        "DFNS_WEBHOOK_SECRET": calls.DFNS_SECRET,
        "DFNS_ALLOWED_IPS": PROVIDER,
    }
    limited = ("sh", "-c", f'ulimit -n {FILE_LIMIT}; exec "$@"', "sh", *COMMAND)
    gateway = Gateway(module_lab.folder / "gateway", settings, "--workers", "2", command=limited)
    gateway.http.close()
    gateway.http = httpx.Client(base_url=f"https://127.0.0.1:{gateway.port}", verify=tls, timeout=30, trust_env=False)
    module_lab.stack.callback(gateway.close)
    yield gateway.start()
    gateway.http.close()
    assert gateway.stop() == 0
    assert "Traceback" not in gateway.log, gateway.log


@pytest.fixture(scope="module")
def admin(gateway, tls):
    url = f"https://127.0.0.1:{gateway.settings['GATEWAY_ADMIN_PORT']}"
    with httpx.Client(base_url=url, verify=tls, headers={"x-api-key": API_KEY}, trust_env=False) as client:
        yield client


def callback(gateway, forwarded_for=PROVIDER):
    body, headers = calls.SIGNERS["dfns"].sign(calls.EVENTS["dfns"](calls.new_subject()))
    return calls.post(gateway, "dfns", body, headers | {"x-forwarded-for": forwarded_for})


@pytest.mark.parametrize("forwarded_for", [PROVIDER, f"::ffff:{PROVIDER}", f"{PROVIDER}, ::ffff:127.0.0.1"])
def test_an_ipv4_proxy_is_trusted_on_an_ipv6_socket(gateway, forwarded_for):
    assert callback(gateway, forwarded_for) == (200, "dispatched")
    assert gateway.logged("callback")[-1]["client"] == PROVIDER


def test_the_allowlist_still_holds(gateway):
    assert callback(gateway, f"{PROVIDER}, 192.0.2.8") == (403, "forbidden")


@pytest.mark.parametrize(
    "path", ["/api/v2/approvals", "/console/sign-in", "/metrics", "/openapi.json", "/asyncapi.json"]
)
def test_what_moves_to_the_admin_port(gateway, admin, path):
    assert admin.get(path).status_code == 200
    headers = {"x-api-key": API_KEY, "host": admin.base_url.netloc.decode()}
    assert [gateway.http.get(start + path, headers=headers).status_code for start in ("", "/custody")] == [404, 404]


def test_what_stays(gateway, admin):
    for path in ("/healthz", "/readyz", "/.well-known/jwks.json"):
        assert gateway.http.get(path).status_code == admin.get(path).status_code == 200
    assert gateway.http.post("/api/v2/webhook-receipts", json={}).json()["error"]["id"] == "INVALID_INPUT"
    assert gateway.api("GET", "/webhook-receipts").status_code == 405


def test_links_have_the_prefix_and_can_be_followed(admin):
    for subject in ("sig-1", "sig-2"):
        for _ in range(2):  # The second answer is a replay.
            registration = {"provider": "dfns", "subjectId": subject}
            links = admin.post("/api/v2/approvals", json=registration, headers={"idempotency-key": subject}).json()[
                "links"
            ]
            assert links == {"self": f"/custody/api/v2/approvals/dfns/{subject}"}
    assert admin.get(links["self"]).json()["links"] == links
    following = admin.get("/api/v2/approvals", params={"page[limit]": 1}).json()["links"]["next"]
    assert following.startswith("/custody/api/v2/approvals?")
    assert admin.get(following).json()["links"]["self"] == following
    assert admin.get("/openapi.json").json()["servers"] == [{"url": "/custody"}]


@pytest.mark.parametrize(
    ("prefix", "given", "root_path", "path"),
    [
        ("/api", {"path": "/api/v2/events"}, "/api", "/api/api/v2/events"),
        ("/a", {"path": "/about"}, "/a", "/a/about"),
        ("/a", {"root_path": "/mount", "path": "/mount/x"}, "/a/mount", "/a/mount/x"),
        ("/a", {"root_path": "/a", "path": "/a/x"}, "/a", "/a/x"),
        ("", {"app_root_path": "/a", "root_path": "/a/mount", "path": "/mount/x"}, "/a/mount", "/a/mount/x"),
    ],
)
def test_the_scope_is_as_asgi_has_it(prefix, given, root_path, path):
    scope = given | {"raw_path": given["path"].encode()}
    add_prefix(scope, prefix, {"api"})
    assert (scope["root_path"], scope["path"], scope["raw_path"]) == (root_path, path, path.encode())


def test_callers_who_never_shake_hands_make_way_for_callbacks(gateway):
    with contextlib.ExitStack() as stack:
        crowd = select.poll()
        for _ in range(3 * FILE_LIMIT):
            crowd.register(stack.enter_context(socket.create_connection(("127.0.0.1", gateway.port))), select.POLLIN)
        wait_for(lambda: len(crowd.poll(0)) >= 2 * FILE_LIMIT, 10)
        gateway.http.get("/healthz", headers={"connection": "close"})
        assert callback(gateway) == (200, "dispatched")


def test_plain_http_gets_no_answer(gateway):
    with pytest.raises(httpx.TransportError):
        httpx.get(f"{gateway.url}/healthz", **PLAIN)


def test_the_wrong_key_stops_the_start_with_one_line(gateway, authority):
    result = gateway.command("serve", GATEWAY_TLS_KEY=authority.issue()[1])
    assert (result.returncode, result.stderr.count("\n"), "GATEWAY_TLS_KEY" in result.stderr) == (1, 1, True)
