import codecs
import json
from pathlib import Path

import pytest

from gateway.cli.payload_files import read_payloads
from gateway.textfile import UnreadableFile
from tests.support import calls
from tests.support.processes import free_port, run_command

PAYLOADS = Path(__file__).parents[1] / "payloads"
EVENTS = [{"id": "é", "n": 1}, {"id": "\u2028", "n": 2}]
LINES = "\n".join(json.dumps(event, ensure_ascii=False) for event in EVENTS)


@pytest.fixture(scope="module")
def dev(module_lab):
    return module_lab.gateway("--dev", bare=True, GATEWAY_API_KEY=None)


@pytest.mark.parametrize("provider", calls.DECIDING)
def test_it_works_against_dev_with_no_set_up(dev, provider):
    sent = run_command("send", provider, "--subject", "s-1", "--decision", "rejected", "--url", dev.url, cwd=dev.folder)
    assert (sent.returncode, sent.stdout.split()) == (0, ["200", "dispatched", "s-1"])
    assert dev.command("approvals", "show", provider, "s-1").stdout.startswith(f"{provider} s-1: rejected")


def test_dev_cannot_be_mistaken_for_production(dev):
    ready = dev.http.get("/readyz")
    assert ready.headers["x-gateway-env"] == ready.json()["env"] == "development"
    assert "DEVELOPMENT MODE" in dev.log
    assert (dev.folder / "data/dev/api-key").read_text().strip() not in dev.log


def test_a_folder_is_replayed_with_fresh_timestamps(dev):
    lines = [line.split() for line in dev.command("send", "dfns", PAYLOADS / "dfns").stdout.splitlines()]
    assert len(lines) == sum(len(file.read_bytes().splitlines()) for file in (PAYLOADS / "dfns").iterdir())
    assert lines[0] == ["200", "dispatched", "approved.jsonl#1"]
    assert "bad_signature" not in {outcome for _, outcome, _ in lines}


def test_it_fails_where_the_gateway_does_not_take_the_call(dev, tmp_path):
    wrong = dev.command("send", "dfns", DFNS_WEBHOOK_SECRET="wrong")
    assert (wrong.returncode, wrong.stdout.split()[:2]) == (1, ["200", "bad_signature"])
    assert "nothing to sign with" in run_command("send", "dfns", cwd=tmp_path).stderr
    assert "no gateway answered" in dev.command("send", "dfns", GATEWAY_PORT=free_port()).stderr


@pytest.mark.parametrize(
    "content",
    [
        LINES.encode(),
        codecs.BOM_UTF8 + LINES.replace("\n", " \r\n\r\n").encode(),
        LINES.encode("utf-16"),
        LINES.replace("\n", "\n\ufeff").encode(),
        json.dumps(EVENTS, indent=2).encode(),
        "\n".join(json.dumps(event, indent=2) for event in EVENTS).encode(),
    ],
    ids=range(6),
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "EVENTS.JSON").write_bytes(content)
    (tmp_path / "._EVENTS.JSON").write_bytes(b"\0\5")
    assert [json.loads(body) for _, body in read_payloads(tmp_path)] == EVENTS


@pytest.mark.parametrize(
    ("content", "cause"), [(b'{}\n{"a":}', "line 2, column 6"), (b'{"a":"\xe9"}', "UTF-8"), (b" \n", "no payload")]
)
def test_a_bad_file_names_the_cause(tmp_path, content, cause):
    (tmp_path / "events.json").write_bytes(content)
    with pytest.raises(UnreadableFile, match=cause):
        read_payloads(tmp_path / "events.json")
