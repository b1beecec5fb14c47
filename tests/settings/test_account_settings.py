import re

import pytest

from gateway.settings import SettingsError, load_settings, warnings_for
from gateway.settings.schema import is_setting

KEYS = "https://keys.example/jwks"


def fireblocks(name, workspace, region="eu"):
    return {f"FIREBLOCKS__{name}__REGION": region, f"FIREBLOCKS__{name}__WORKSPACE_ID": workspace}


def ripple(name, domains, keys=KEYS):
    return {f"RIPPLE__{name}__JWKS_URL": keys, f"RIPPLE__{name}__DOMAIN_IDS": domains}


def test_accounts_come_from_the_file_and_the_environment_which_wins_and_inherit_nothing(write):
    config = write(
        '[fireblocks]\npoll_rate = 7\n[fireblocks.accounts.EU-West]\nregion = "eu"\nworkspace_id = "file"\n'
        '[dfns.accounts.ops]\nwebhook_secret_file = "secret"\n'
    )
    write("from-a-file\n", "secret")
    environ = {
        "FIREBLOCKS__EU_WEST__WORKSPACE_ID": "environment",
        "RIPPLE__B2__WEBHOOK_SECRET_FILE": str(write("ripple", "other")),
        "DFNS__UNSET__WEBHOOK_SECRET": "",
    }
    settings = load_settings(environ, config)
    b2, west, ops = settings.named_accounts
    assert [(a.provider, a.name) for a in (b2, west, ops)] == [
        ("ripple", "b2"),
        ("fireblocks", "eu-west"),
        ("dfns", "ops"),
    ]
    assert (west.settings.workspace_id, west.settings.region, west.settings.poll_rate) == ("environment", "eu", 120)
    assert (ops.settings.secrets, b2.settings.secrets, settings.dfns.secrets) == (["from-a-file"], ["ripple"], [])
    assert west.variable("region") == "FIREBLOCKS__EU_WEST__REGION"
    assert all(map(is_setting, environ))
    assert not any(map(is_setting, ["PATH", "FIREBLOCKS__API__KEY", "KULIPA__EU__API_KEY"]))


@pytest.mark.parametrize(
    ("environ", "message"),
    [
        (
            {"FIREBLOCKS_WORKSPACE_ID": "a,b"},
            "FIREBLOCKS_WORKSPACE_ID: write one id, and give each further workspace an",
        ),
        ({"DFNS__DEFAULT__WEBHOOK_SECRET": "hunter2"}, "DFNS__DEFAULT__WEBHOOK_SECRET: `default` stands for"),
        ({"DFNS__A.B__WEBHOOK_SECRET": "hunter2"}, "name the account with up to 32"),
        (
            {"DFNS__A\nB__WEBHOOK_SECRET": "hunter2", f"DFNS__{'A' * 33}__ACK": "stored"},
            "name the account with up to 32",
        ),
        ({f"DFNS__A{n}__ACK": "stored" for n in range(33)}, "at most 32 accounts"),
        ({"DFNS__EU__POLL_RATE": "fast"}, "DFNS__EU__POLL_RATE: write a whole number"),
        ({"DFNS__EU__WEBHOOK_SECRET_PREVIOUS": "hunter2"}, "DFNS__EU__WEBHOOK_SECRET is missing"),
        ({"DFNS__EU__API_URL": "http://api.example"}, "DFNS__EU__API_URL: write an https URL"),
        ({"FIREBLOCKS__EU__REGION": "eu", "FIREBLOCKS_WORKSPACE_ID": "w"}, "FIREBLOCKS__EU__WORKSPACE_ID is missing"),
        ({"FIREBLOCKS__EU__API_KEY": "hunter2"}, "FIREBLOCKS__EU__API_PRIVATE_KEY is missing"),
        ({"RIPPLE__EU__JWKS_URL": KEYS}, "RIPPLE__EU__DOMAIN_IDS is missing"),
        ({"RIPPLE__EU__ON_CLOSED": "lookup"}, "needs RIPPLE__EU__API_URL"),
        (
            {
                "DFNS_WEBHOOK_SECRET": "hunter2",
                "DFNS__EU__WEBHOOK_SECRET": "new",
                "DFNS__EU__WEBHOOK_SECRET_PREVIOUS": "hunter2",
            },
            "DFNS_WEBHOOK_SECRET and DFNS__EU__WEBHOOK_SECRET_PREVIOUS are the same",
        ),
        (
            fireblocks("A", "w") | fireblocks("B", "W"),
            "FIREBLOCKS__A__WORKSPACE_ID and FIREBLOCKS__B__WORKSPACE_ID hold",
        ),
        (fireblocks("A", "w") | fireblocks("B", "any"), "FIREBLOCKS__B__WORKSPACE_ID: write this account's own id"),
        (fireblocks("A", "w") | fireblocks("B", "") | {"GATEWAY_ENV": "development"}, "B__WORKSPACE_ID: write this"),
        (ripple("A", "d1,d2") | ripple("B", "D2", "https://KEYS.example:443/jwks/"), "hold the same id"),
        (ripple("A", "d1") | {"RIPPLE_INSECURE_NO_HMAC": "1"}, "RIPPLE_DOMAIN_IDS: write this account's own id"),
    ],
)
def test_a_wrong_account_stops_the_start_with_one_line(environ, message):
    with pytest.raises(SettingsError, match=re.escape(message)) as error:
        load_settings(environ)
    assert not re.search("hunter2|\n", str(error.value))


@pytest.mark.parametrize(
    "environ",
    [
        fireblocks("A", "w1") | fireblocks("B", "w2"),
        fireblocks("A", "any") | fireblocks("B", "any", "sandbox"),
        ripple("A", "d1") | ripple("B", "d1", "https://other.example"),
        {"DFNS__A__WEBHOOK_SECRET": "one", "DFNS__B__WEBHOOK_SECRET": "two"},
    ],
)
def test_accounts_that_can_tell_their_calls_apart(environ):
    assert [account.name for account in load_settings(environ).named_accounts] == ["a", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[dfns.accounts.eu]\nwebhook_secrt = 'x'", "did you mean webhook_secret?"),
        ("[dfns.accounts.eu]\npoll_rate = 0", "[dfns.accounts.eu] poll_rate (DFNS__EU__POLL_RATE)"),
        ("[dfns.accounts.a-b]\n[dfns.accounts.a_b]", "has the same variables"),
        ("[dfns.accounts.'a/b']", "name the account with"),
        ("[[dfns.accounts]]\nname = 'eu'", "start each with [dfns.accounts.NAME]"),
        ("[kulipa.accounts.eu]", "unknown key 'accounts'"),
    ],
)
def test_a_wrong_table_names_the_cause(write, content, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        load_settings({}, write(content))


def test_development_leaves_only_the_default_ripple_account_unsigned():
    settings = load_settings({"GATEWAY_ENV": "development", "RIPPLE__EU__DOMAIN_IDS": "d"})
    assert [account.name for account in settings.accounts if settings.takes_unsigned(account)] == [None]
    assert any("eu can verify no call" in warning for warning in warnings_for(settings))


def test_warnings_name_the_accounts_own_variables():
    environ = {"RIPPLE__EU__INSECURE_NO_HMAC": "1", "DFNS__EU__WEBHOOK_SECRT": "x", "DFNS__EU_API_TOKEN": "x"}
    warnings = "\n".join(warnings_for(load_settings(environ), environ))
    expected = (
        "set RIPPLE__EU__WEBHOOK_SECRET",
        "RIPPLE__EU__ON_CLOSED=",
        "DFNS__EU__WEBHOOK_SECRET?",
        "EU__API_TOKEN?",
    )
    assert [text for text in expected if text not in warnings] == []
