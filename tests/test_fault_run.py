"""The short form of benchmarks/faults, and proof that its checker can fail."""

import asyncio

import pytest

from benchmarks.faults.books import MUST_BE_ZERO, Books, Heard
from benchmarks.faults.plan import Truth
from benchmarks.faults.run import FaultRun


@pytest.mark.timeout(240)
def test_nothing_is_lost_wrong_or_forged(tmp_path):
    run = FaultRun(tmp_path, approvals=600, faults=6, rate=100, seed=1)
    found = asyncio.run(run.run())
    assert {name: found[name] for name in MUST_BE_ZERO} == dict.fromkeys(MUST_BE_ZERO, 0)
    assert run.faults_done.total() == 6
    assert run.books.senders["forgeries"] > 0


def heard(*decisions):
    return [
        Heard({"id": decision, "provider": "ripple", "decision": decision, "supersedes": None}, False)
        for decision in decisions
    ]


@pytest.mark.parametrize(
    ("truth", "told", "finding"),
    [
        (("approved",), [], "decisions lost"),
        (("approved",), ["approved", "rejected"], "decisions wrong"),
        (("approved", "rejected"), ["rejected", "approved"], "decisions wrong"),
        ((), ["approved"], "forgeries accepted"),
        (("approved",), ["approved"], "events missing"),
    ],
)
def test_the_checker_finds(truth, told, finding):
    books = Books({"s": Truth("ripple", truth)}, forged={("s", "approved")}, heard={"s": heard(*told)})
    assert books.audit()[finding] > 0
