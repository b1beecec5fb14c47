"""Cookies, scopes and CSRF."""

import re

import httpx
import pytest

from gateway.console import pages
from tests.support.calls import decide
from tests.support.processes import API_KEY

REDRIVE = "/console/approval/redrive?provider=dfns&subjectId=sig-1"


@pytest.fixture(scope="module")
def gateway(module_lab):
    config = module_lab.folder / "config.toml"
    config.write_text(
        "".join(f'[[api_keys]]\nname = "{s}"\nkey = "{s}-key"\nscopes = ["{s}"]\n' for s in ("read", "write"))
    )
    gateway = module_lab.gateway("--config", str(config), GATEWAY_TRUSTED_PROXIES="127.0.0.1")
    decide(gateway, "dfns", "sig-1")
    return gateway


@pytest.fixture
def client(gateway):
    with httpx.Client(base_url=gateway.url, trust_env=False) as client:
        yield client


def token(client, path):
    return re.search(r'name="csrf" value="(\w+)"', client.get(path).text)[1]


def sign_in(client, key, **headers):
    return client.post(
        "/console/sign-in", data={"key": key, "csrf": token(client, "/console/sign-in")}, headers=headers
    )


@pytest.mark.parametrize(("method", "path"), [route[:2] for route in pages.ROUTES])
def test_every_page_needs_a_session(client, method, path):
    forged = {"cookie": f"console_session=9999999999.{'0' * 32}.{'0' * 64}"}
    response = client.request(method, "/console" + path, headers=forged)
    assert (response.status_code, response.headers["location"]) == (303, "/console/sign-in")


def test_the_cookie_and_the_headers(client):
    cookie = sign_in(client, API_KEY, **{"x-forwarded-proto": "https"}).headers["set-cookie"]
    assert all(part in cookie for part in ("HttpOnly", "SameSite=strict", "Secure", "Path=/console"))
    assert API_KEY not in cookie
    policy = client.get("/console/sign-in").headers["content-security-policy"]
    assert ("default-src 'none'" in policy, "unsafe" in policy) == (True, False)


def test_signing_in_needs_a_read_key_and_its_own_form(client):
    assert [sign_in(client, key).status_code for key in ("wrong", "write-key")] == [401, 403]
    assert client.post("/console/sign-in", data={"key": API_KEY}).status_code == 403


def test_a_read_key_sees_and_cannot_act(client):
    sign_in(client, "read-key")
    page = client.get("/console/approval?provider=dfns&subjectId=sig-1")
    assert (page.status_code, "Redrive" in page.text) == (200, False)
    assert client.post(REDRIVE, data={"csrf": token(client, "/console")}).status_code == 403


def test_a_form_must_come_from_this_session(client):
    sign_in(client, API_KEY)
    earlier = token(client, "/console")
    sign_in(client, API_KEY)
    own = {"csrf": token(client, "/console")}
    assert {client.post(REDRIVE, data=form).status_code for form in ({}, {"csrf": earlier}, {"csrf": "é"})} == {403}
    assert client.post(REDRIVE, data=own, headers={"sec-fetch-site": "same-site"}).status_code == 403
    assert client.post(REDRIVE, data=own).status_code == 303


def test_the_overview_works_without_the_store(lab):
    store = lab.store()
    gateway = lab.gateway(GATEWAY_REDIS_URL=store.url)
    store.kill()
    sign_in(gateway.http, API_KEY)
    assert "The store is unavailable" in gateway.http.get("/console").text
    assert gateway.http.get("/console/approvals").status_code == 503
