"""The shipped nginx file, with only its addresses and certificate changed, in front of a real gateway."""

import http.client
import json
import socket
import ssl

import pytest

from tests.deploy import shipped
from tests.dispatcher.certificates import Authority
from tests.support import calls
from tests.support.processes import API_KEY, free_port, wait_for

CAP = 65_536
ALLOWED, OTHER = "127.0.0.2", "127.0.0.3"


class Front:
    def __init__(self, lab, nginx, gateway):
        self.gateway, self.port, folder = gateway, free_port(), lab.folder
        authority = Authority(folder)
        authority.server()
        self._tls = ssl.create_default_context(cafile=authority.file)
        site = shipped.adapted(
            "nginx/custody-gateway.conf",
            {
                "127.0.0.1:8080": f"127.0.0.1:{gateway.port}",
                "listen 443": f"listen 127.0.0.1:{self.port}",
                "/etc/ssl/custody-gateway/fullchain.pem": folder / "server.pem",
                "/etc/ssl/custody-gateway/key.pem": folder / "server.pem",
            },
        )
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        scratch = "".join(f"{kind}_temp_path {folder / kind};\n" for kind in kinds)
        (folder / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}}\n"
            f"http {{ access_log off;\n{scratch}{site}}}"
        )
        self._process = shipped.start(lab, nginx, "-e", "stderr", "-p", folder, "-c", folder / "nginx.conf")
        wait_for(self._listens, what="nginx")

    def call(self, method, path, body=None, headers=None, source=ALLOWED):
        """Returns (status, body). Unlike httpx, http.client sends the path as it is spelled."""
        connection = http.client.HTTPSConnection(
            "127.0.0.1", self.port, timeout=20, source_address=(source, 0), context=self._tls
        )
        try:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def callback(self, path, body, headers, **options):
        status, answer = self.call("POST", path, body, headers, **options)
        return status, json.loads(answer)["outcome"]

    def _listens(self):
        assert self._process.poll() is None, "nginx did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@pytest.fixture(scope="module")
def front(module_lab, need):
    nginx = need("nginx", "/usr/sbin/nginx")
    gateway = module_lab.gateway(
        GATEWAY_TRUSTED_PROXIES="127.0.0.1", DFNS_ALLOWED_IPS=ALLOWED, DFNS__EU_2__WEBHOOK_SECRET="another secret"
    )
    return Front(module_lab, nginx, gateway)


def signed(provider, subject=None, size=0):
    event = calls.EVENTS[provider](subject or calls.new_subject())
    return calls.SIGNERS[provider].sign(json.dumps(event).encode().ljust(size))


@pytest.mark.parametrize("slash", ["", "/"])
@pytest.mark.parametrize("provider", calls.DECIDING)
def test_a_callback_decides_its_approval(front, provider, slash):
    subject = calls.new_subject()
    assert front.callback(f"/api/webhooks/{provider}{slash}", *signed(provider, subject)) == (200, "dispatched")
    [approval] = front.gateway.data("GET", "/approvals", params={"filter[search]": subject})
    assert approval["status"] == "approved"


def test_every_callback_route_of_the_gateway_is_public(front):
    sources = front.gateway.http.get("/readyz").json()["providers"]
    assert len(sources) > len(calls.DECIDING)
    assert "dfns/eu_2" in sources
    for name in sources:
        path = f"/api/webhooks/{name}"
        assert front.callback(path, b"{}", {})[1] in ("bad_signature", "unverifiable")


def test_a_call_to_an_unknown_account_is_reported_by_the_gateway(front):
    assert front.call("POST", "/api/webhooks/dfns/eu-west", b"{}")[0] == 404
    [line] = wait_for(lambda: front.gateway.logged("a callback missed its route"))
    assert line["path"] == "/api/webhooks/dfns/eu-west"


def test_the_key_set_and_receipts_are_public(front):
    direct = front.gateway.http.get("/.well-known/jwks.json")
    assert front.call("GET", "/.well-known/jwks.json") == (200, direct.content)
    direct = front.gateway.http.post("/api/v2/webhook-receipts", content=b"{}")
    assert direct.status_code == 400
    assert front.call("POST", "/api/v2/webhook-receipts", b"{}") == (400, direct.content)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("size", "expected"), [(CAP, (200, "dispatched")), (CAP + 1, (413, "too_large")), (2 << 20, (413, "too_large"))]
)
def test_the_gateway_applies_the_cap_and_counts_it(front, size, expected, chunked):
    sample = f'callbacks_total{{outcome="{expected[1]}",provider="dfns"}}'
    before = front.gateway.metric(sample)
    body, headers = signed("dfns", size=size)
    assert len(body) == size
    assert front.callback("/api/webhooks/dfns", iter([body]) if chunked else body, headers) == expected
    assert front.gateway.metric(sample) == before + 1


def test_the_allowlist_sees_the_caller_whatever_it_claims(front):
    body, headers = signed("dfns")
    _, outcome = front.callback("/api/webhooks/dfns", body, headers | {"X-Forwarded-For": ALLOWED}, source=OTHER)
    assert outcome == "forbidden"
    assert front.gateway.logged("callback")[-1]["client"] == OTHER
    assert front.callback("/api/webhooks/dfns", body, headers | {"X-Forwarded-For": OTHER}) == (200, "dispatched")


@pytest.mark.parametrize(
    "line",
    [
        "GET /",
        "GET /console",
        "GET /console/",
        "GET /metrics",
        "GET /healthz",
        "GET /readyz",
        "GET /openapi.json",
        "GET /api/v2/approvals",
        "POST /api/v2/approvals",
        "POST /api/v2/webhooks",
        "POST /api/v2/events",
        "GET /api/v2/webhook-receipts",
        "HEAD /api/v2/webhook-receipts",
        "POST /api/v2/webhook-receipts/1",
        "POST /.well-known/jwks.json",
        "GET /api/webhooks/dfns",
        "POST /api/webhooks",
        "POST /api/webhooks/dfns/eu/more",
        "POST /api/webhooks/kulipa/eu",
        "POST /api/webhooks/dfns/eu%0a",
        "POST /api/webhooks/dfns%0a",
        "POST /api/webhooks/dfns%3f",
        "POST /api/webhooks/dfns/../../v2/approvals",
        "POST /api/webhooks/dfns/%2e%2e/%2e%2e/v2/approvals",
        "POST /api/webhooks/dfns%2f..%2f..%2fv2/approvals",
        "POST /api/webhooks/dfns/..;/..;/v2/approvals",
        "POST /api/v2/approvals?/api/webhooks/dfns",
        "GET /.well-known/jwks.json/../../metrics",
    ],
)
def test_nginx_itself_refuses_the_rest_even_with_a_key(front, line):
    method, path = line.split()
    status, body = front.call(method, path, headers={"x-api-key": API_KEY})
    assert status == 404
    assert method == "HEAD" or b"<center>nginx</center>" in body


@pytest.mark.parametrize("path", ["//api//webhooks/dfns", "/api/v2/approvals/dfns/../../../webhooks/dfns?a=b"])
def test_the_gateway_gets_the_path_that_nginx_matched(front, path):
    assert front.callback(path, *signed("dfns")) == (200, "dispatched")
