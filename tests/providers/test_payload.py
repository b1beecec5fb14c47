import pytest

from gateway.providers.payload import MAX_DEPTH, Malformed, integer, nests_deeper_than, parse_object, text, timestamp
from gateway.providers.provider import url_path


def test_nesting_is_limited_and_brackets_in_strings_do_not_count():
    assert parse_object(b'{"a":' * MAX_DEPTH + b"1" + b"}" * MAX_DEPTH)
    with pytest.raises(Malformed, match="nests deeper"):
        parse_object(b'{"a":' * (MAX_DEPTH + 1) + b"1" + b"}" * (MAX_DEPTH + 1))
    assert not nests_deeper_than(2, rb'{"a":"\"[[[[\\","b":[],"c":[]}')
    assert nests_deeper_than(2, rb'{"a":"]]]]","b":[[]]}')


@pytest.mark.parametrize(
    ("body", "cause"), [(b'{"a":NaN}', "not JSON"), (b'{"a":"\xff"}', "not UTF-8"), (b"[]", "not a JSON object")]
)
def test_malformed_names_its_cause(body, cause):
    with pytest.raises(Malformed, match=cause):
        parse_object(body)


def test_integers():
    assert [integer(value) for value in (0, "369", 369.0, -(2**63), 2**64 - 1)] == [0, 369, 369, -(2**63), 2**64 - 1]
    assert {integer(value) for value in (True, 1.5, 2**64, 2.0**60, "٣", "1_0", " 1", float("inf"), [])} == {None}


def test_times():
    assert timestamp(1779175920001) == timestamp("2026-05-19T07:32:00.001999") == "2026-05-19T07:32:00.001Z"
    assert {timestamp(value) for value in ("soon", 2**63, "0001-01-01T00:00+14:00", True, None)} == {None}


def test_descriptive_text_is_bounded_and_encodable():
    assert text({"a": "\ud800" + "x" * 2000}, "a") == "?" + "x" * 1023


def test_an_id_stays_one_path_segment():
    assert url_path("a/b?c", "..", "é") == "/a%2Fb%3Fc/%2E%2E/%C3%A9"
