"""Cookies, scopes and CSRF."""

import httpx
import pytest

from gateway.console import pages
from tests.console.support import post, sign_in, token
from tests.support.calls import decide
from tests.support.processes import API_KEY, PLAIN, wait_for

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
    with httpx.Client(base_url=gateway.url, **PLAIN) as client:
        yield client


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


def test_signing_in_again_ends_the_sign_in_that_it_replaces(gateway, client):
    sign_in(client, API_KEY)
    earlier = client.cookies["console_session"]
    sign_in(client, API_KEY)
    assert (opens(gateway, earlier), opens(gateway, client.cookies["console_session"])) == (False, True)


def opens(gateway, cookie):
    return gateway.http.get("/console", headers={"cookie": f"console_session={cookie}"}).status_code == 200


def test_signing_out_ends_a_copy_of_the_cookie_on_every_instance(lab):
    store = lab.store()
    one, other = (lab.gateway(GATEWAY_REDIS_URL=store.url) for _ in range(2))

    def signed_in_and_out():
        sign_in(one.http, API_KEY)
        cookie = one.http.cookies["console_session"]
        assert opens(other, cookie)
        return cookie, post(one.http, "/console/sign-out").headers["location"]

    first, _ = signed_in_and_out()
    assert (opens(one, first), opens(other, first)) == (False, False)
    [mark] = store.client.keys("*signed-out*")
    assert 0 < store.client.ttl(mark) <= 8 * 3600

    store.kill()
    assert (opens(one, first), opens(other, first)) == (False, False)
    second, landing = signed_in_and_out()
    assert not opens(one, second)
    assert "other instances will learn of it" in one.http.get(landing).text
    store.start()
    wait_for(lambda: not opens(other, second))
    wait_for(lambda: len(one.data("GET", "/audit", params={"filter[action]": "sign_out"})) == 2)


def test_a_body_needs_its_own_scope(gateway, client):
    [callback] = gateway.data("GET", "/callbacks", params={"filter[subjectId]": "sig-1"})
    sign_in(client, "read-key")
    here = f"/console/callbacks/{callback['id']}"
    assert "signatureRequest" not in client.get(here).text
    assert [client.get(here + rest).status_code for rest in ("", "/body", "/download")] == [200, 403, 403]
