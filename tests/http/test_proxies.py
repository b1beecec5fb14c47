"""Which proxy the variables choose. Nothing is dialled."""

import pytest
from yarl import URL

from gateway.http.proxies import UnusableProxy, proxy_for

PROXY = "http://proxy.test:3128"


@pytest.mark.parametrize(
    ("no_proxy", "host", "direct"),
    [
        ("", "keys.test", False),
        ("", "localhost", True),
        ("*", "keys.test", True),
        ("other.test, KEYS.test.", "keys.test", True),
        ("other.test keys.test", "eu.keys.test", True),
        (".keys.test", "keys.test", True),
        ("*.keys.test", "eu.keys.test", True),
        ("keys.test", "monkeys.test", False),
        ("keys.test:443", "keys.test", True),
        ("keys.test:8443", "keys.test", False),
        ("fd00::/8,10.0.0.0/8", "10.1.2.3", True),
        ("fd00::/8,10.0.0.0/8", "[fd00::5]", True),
        ("fd00::/8,10.0.0.0/8", "11.1.2.3", False),
        ("fd00::/8,10.0.0.0/8", "keys.test", False),
        ("[fd00::5]:443", "[fd00::5]", True),
        ("2.3", "10.1.2.3", False),
        ("10.0.0.0/99,[,:,.,/,<local>", "keys.test", False),
    ],
)
def test_no_proxy(no_proxy, host, direct):
    chosen = proxy_for(URL(f"https://{host}/jwks"), {"HTTPS_PROXY": PROXY, "NO_PROXY": no_proxy})
    assert chosen == (None if direct else ("HTTPS_PROXY", URL(PROXY)))


@pytest.mark.parametrize(
    ("environ", "variable"),
    [
        ({"HTTPS_PROXY": "http://other.test", "https_proxy": PROXY}, "https_proxy"),
        ({"HTTPS_PROXY": " proxy.test:3128\r", "ALL_PROXY": "socks5://other.test"}, "HTTPS_PROXY"),
        ({"HTTP_PROXY": "http://other.test", "HTTPS_PROXY": "", "ALL_PROXY": PROXY}, "ALL_PROXY"),
    ],
)
def test_the_nearest_variable_wins(environ, variable):
    assert proxy_for(URL("https://keys.test"), environ) == (variable, URL(PROXY))


@pytest.mark.parametrize("value", ["socks5h://me:secret@proxy.test", "http://", "http://me:secret@[", "proxy.test:x"])
def test_an_unusable_proxy_is_named_only_where_it_would_be_used(value):
    with pytest.raises(UnusableProxy, match=r"^ALL_PROXY: ") as raised:
        proxy_for(URL("https://keys.test"), {"ALL_PROXY": value})
    assert "secret" not in str(raised.value)
    assert proxy_for(URL("https://keys.test"), {"ALL_PROXY": value, "NO_PROXY": "keys.test"}) is None
