"""The cap, and bytes that a route must survive."""

import codecs
import contextlib
import gzip
import json
import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import calls
from tests.support.calls import DECIDING, EVENTS, SIGNERS, new_subject

each_provider = pytest.mark.parametrize("provider", DECIDING)
SIGNATURE_HEADERS = [
    *("x-ripple-webhook-signature", "x-webhook-signature", "webhook-signature", "webhook-id", "webhook-timestamp"),
    *("fireblocks-webhook-signature", "x-dfns-webhook-signature", "x-resolvedb-signature", "x-kulipa-signature"),
    *("x-api-key", "authorization", "idempotency-key", "cookie", "content-type", "content-encoding", "x-forwarded-for"),
]
any_json = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=20),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def gateway(module_lab):
    return module_lab.gateway(RESOLVEDB_WEBHOOK_SECRET="a-secret")


def raw_request(gateway, path, headers, body):
    """Returns the status. No HTTP client would send some of these headers."""
    head = b"".join(name.encode() + b": " + value + b"\r\n" for name, value in headers.items())
    with socket.create_connection(("127.0.0.1", gateway.port), timeout=20) as connection:
        with contextlib.suppress(ConnectionError):
            connection.sendall(b"POST %s HTTP/1.1\r\nhost: x\r\n%s\r\n%s" % (path.encode(), head, body))
        return int(connection.recv(12)[9:])


def padded(provider, size):
    body = json.dumps(EVENTS[provider](new_subject())).encode()
    return SIGNERS[provider].sign(body.ljust(size))


@each_provider
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(("size", "answer"), [(65_536, (200, "dispatched")), (65_537, (413, "too_large"))])
def test_the_cap(gateway, provider, chunked, size, answer):
    body, headers = padded(provider, size)
    content = (body[at : at + 5000] for at in range(0, size, 5000)) if chunked else body
    assert calls.post(gateway, provider, content, headers) == answer


def test_the_cap_comes_before_the_body_ends_and_before_any_other_check(gateway):
    unfinished = b"%x\r\n%s" % (1_000_000, b"x" * 65_537)
    assert raw_request(gateway, "/api/webhooks/kulipa", {"transfer-encoding": b"chunked"}, unfinished) == 413
    assert raw_request(gateway, "/api/webhooks/dfns", {"content-length": b"999999999999"}, b"") == 413


def test_a_body_that_stalls_gets_408(gateway):
    assert raw_request(gateway, "/api/webhooks/dfns", {"content-length": b"100"}, b"{") == 408


@each_provider
def test_a_trailing_slash_a_byte_order_mark_and_any_content_type(gateway, provider):
    body, headers = SIGNERS[provider].sign(codecs.BOM_UTF8 + json.dumps(EVENTS[provider](new_subject())).encode())
    headers["content-type"] = "application/x-www-form-urlencoded"
    assert calls.post(gateway, provider, body, headers, f"/api/webhooks/{provider}/") == (200, "dispatched")


@each_provider
def test_gzip_is_never_inflated(gateway, provider):
    event = json.dumps(EVENTS[provider](new_subject())).encode()
    body, headers = SIGNERS[provider].sign(gzip.compress(event.ljust(20 << 20)))
    assert calls.post(gateway, provider, body, headers | {"content-encoding": "gzip"}) == (200, "malformed")


@each_provider
@pytest.mark.parametrize(
    "body", [b"", b"null", b"[1]", b"{}", b"[" * 60_000, b"9" * 5000, b'{"n":%s}' % (b"9" * 5000)], ids=len
)
def test_signed_rubbish_is_malformed_not_forged(gateway, provider, body):
    assert calls.send(gateway, provider, body) == (200, "malformed")
    assert gateway.logged("callback")[-1]["outcome"] == "malformed"


@each_provider
@pytest.mark.parametrize("subject", [b"a\xffb", rb"a\u0000b", rb"\ud800", rb"a\nb", b"", b"x" * 257], ids=range(6))
def test_a_subject_that_is_no_id_is_malformed(gateway, provider, subject):
    body = json.dumps(EVENTS[provider]("SUBJECT")).encode().replace(b"SUBJECT", subject)
    assert calls.send(gateway, provider, body) == (200, "malformed")


@each_provider
@pytest.mark.parametrize("value", [rb'"half an emoji \ud83d"', b"1e999", b"9" * 5000], ids=len)
def test_an_odd_field_that_is_not_needed_costs_no_decision(gateway, provider, value):
    body = json.dumps(EVENTS[provider](new_subject()) | {"note": "NOTE"}).encode().replace(b'"NOTE"', value)
    assert calls.send(gateway, provider, body) == (200, "dispatched")


def test_byte_e9_is_a_wrong_signature_or_key(gateway):
    headers = dict.fromkeys(SIGNATURE_HEADERS, b"\xe9" * 64) | {"content-length": b"2"}
    paths = {
        "/api/webhooks/ripple": 410,
        "/api/webhooks/dfns": 200,
        "/api/webhooks/fireblocks": 200,
        "/api/v2/approvals": 401,
    }
    assert {path: raw_request(gateway, path, headers, b"{}") for path in paths} == paths


@settings(max_examples=120)
@given(
    st.sampled_from(
        [*(f"/api/webhooks/{name}" for name in (*DECIDING, "resolvedb")), "/api/v2/approvals", "/console/sign-in"]
    ),
    st.dictionaries(
        st.sampled_from(SIGNATURE_HEADERS), st.binary(max_size=80).map(lambda b: b.translate(None, b"\r\n"))
    ),
    st.binary(max_size=200),
)
def test_no_bytes_give_a_500(gateway, path, headers, body):
    assert raw_request(gateway, path, headers | {"content-length": b"%d" % len(body)}, body) in (
        200,
        400,
        401,
        403,
        410,
    )


@settings(max_examples=150)
@given(st.sampled_from(DECIDING), any_json, st.data())
def test_no_signed_value_in_any_field_gives_a_500(gateway, provider, value, data):
    details = {"domain_id": "d", "sequence": 1} if provider == "ripple" else {"external_id": "e"}
    event = parent = EVENTS[provider](new_subject(), **details)
    while isinstance(parent[name := data.draw(st.sampled_from(sorted(parent)))], dict) and data.draw(st.booleans()):
        parent = parent[name]
    parent[name] = value
    assert calls.send(gateway, provider, json.dumps(event))[0] == 200
