import json
import re
from pathlib import Path

import pytest

from gateway.cli.anonymiser import Anonymiser
from gateway.providers.dfns import TRACKABLE, Dfns
from gateway.providers.fireblocks import Fireblocks
from gateway.providers.model import Ignored
from gateway.providers.payload import Malformed
from gateway.providers.provider import Verified
from gateway.providers.ripple import Ripple

ADDRESS = "0x52908400098527886E0F7030069857D2E4169EE7"


def anonymised(document):
    return json.loads(Anonymiser().body(json.dumps(document)))


def meaning(provider, body):
    try:
        event = provider.classify(Verified(body.encode(), None))
    except Malformed:
        return "malformed"
    if isinstance(event, Ignored):
        return event.outcome
    facts = ("decision", "event_type", "status", "order", "tie", "final", "occurred_at")
    return [getattr(event, name, None) for name in facts], event.details.amount, event.details.direction


@pytest.mark.parametrize("provider", [Ripple(), Fireblocks(), Dfns(track=TRACKABLE)], ids=lambda one: one.name)
def test_every_payload_still_means_what_it_did(provider):
    files = (Path(__file__).parents[1] / "payloads" / provider.name).glob("*.jsonl")
    bodies, anonymiser = [line for file in files for line in file.read_text().splitlines()], Anonymiser()
    assert len(bodies) > 15
    assert [meaning(provider, anonymiser.body(body)) for body in bodies] == [meaning(provider, body) for body in bodies]


def test_one_value_has_one_replacement_of_its_own_shape_and_another_in_the_next_export():
    document = {"to": ADDRESS, "list": [ADDRESS.lower()], "id": "sig-1a2b3-c4d5e", "vault": 1234567, "same": "1234567"}
    first, second = anonymised(document), anonymised(document)
    assert first["list"] == [first["to"]]
    assert re.fullmatch(r"0x[0-9a-f]{40} sig-\w{5}-\w{5}", f"{first['to']} {first['id']}")
    assert str(first["vault"]) == first["same"] != "1234567"
    assert len({first["to"], second["to"], ADDRESS.lower()}) == 3


def test_short_ids_stay_distinct():
    assert len(set(anonymised({"ids": [str(number) for number in range(10, 70)]})["ids"])) == 60


def test_amounts_and_orders_stay_digit_for_digit():
    body = '{"amount":1.10,"netAmount":"0.000000000000000001","fee":1E+2,"sequenceNumber":18446744073709551615}'
    assert Anonymiser().body(body) == body


@pytest.mark.parametrize(
    ("body", "secret"),
    [
        ('{"neverHeardOf":"Alice Smith"}', "alice"),
        ('{"status":"Paid by Alice"}', "alice"),
        ('{"amount":"Alice"}', "alice"),
        ('{"dateOfBirth":"1980-05-19T00:00:00Z"}', "1980-05-19"),
        ('{"phone":41791234567}', "41791234567"),
        ('{"latitude":-47.376887e0}', "376887"),
        ('{"customProperties":{"alice":{"type":"Alice"}}}', "alice"),
        ('{"balances":{"alice@example.com":1}}', "alice"),
        ('{"name":"山田 \\ud83d"}', "5c71"),
        ('{"note":"Alice\udcff", cut', "alice"),
        ("[" * 5000 + '"Alice"', "alice"),
    ],
    ids=lambda value: value[:20],
)
def test_what_it_does_not_know_is_replaced(body, secret):
    assert secret not in Anonymiser().body(body).lower()
