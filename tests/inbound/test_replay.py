"""Every payload in tests/payloads, through a real server and store."""

import json
from pathlib import Path

import pytest

from tests.support import calls

PAYLOADS = Path(__file__).parents[1] / "payloads"
CASES = [
    pytest.param(file.parent.name, file.stem, line, id=f"{file.parent.name}-{file.stem}-{number}")
    for file in sorted(PAYLOADS.glob("*/*.jsonl"))
    for number, line in enumerate(file.read_bytes().splitlines(), 1)
]


@pytest.fixture(scope="module")
def monitor(module_lab):
    return module_lab.stand_in()


@pytest.fixture(scope="module")
def gateway(module_lab, monitor):
    return module_lab.gateway(
        MONITOR_URL=monitor.url, RIPPLE_DOMAIN_IDS=calls.DOMAIN, DFNS_TRACK="signatures,transfers"
    )


@pytest.mark.parametrize(("provider", "expected", "payload"), CASES)
def test_payload(gateway, monitor, provider, expected, payload):
    monitor.requests.clear()
    assert calls.send(gateway, provider, payload, calls.FORGERS[provider])[1] == "bad_signature"
    assert monitor.requests == []

    first, again = calls.send(gateway, provider, payload), calls.send(gateway, provider, payload)
    if expected in ("approved", "rejected"):
        assert (first, again) == ((200, "dispatched"), (200, "duplicate"))
        [signal] = [request.json for request in monitor.requests]
        assert (signal["provider"], signal["decision"]) == (provider, expected)
        assert json.dumps(signal["subjectId"]).encode() in payload
        assert signal["occurredAt"] == "2026-05-19T07:32:00.000Z"
    else:
        assert first == again == (200, expected)
        assert monitor.requests == []


def test_there_are_payloads_of_each_decision_for_each_provider():
    found = {case.values[:2] for case in CASES}
    assert found >= {(provider, decision) for provider in calls.DECIDING for decision in ("approved", "rejected")}
