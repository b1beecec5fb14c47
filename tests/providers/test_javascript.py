import json
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.providers.javascript import stringify
from gateway.providers.payload import parse_object


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (
            "[1.0, -0.0, 1E2, 0.000001, 1e-7, 1.5e-7, 1e21, 1e20, 1e999]",
            "[1,0,100,0.000001,1e-7,1.5e-7,1e+21,100000000000000000000,null]",
        ),
        ("[9007199254740993, 123456789012345678901234]", "[9007199254740992,1.2345678901234569e+23]"),
        ('{"b":1, "10":2, "2":3, "01":4, "4294967295":5, "²":6}', '{"2":3,"10":2,"b":1,"01":4,"4294967295":5,"²":6}'),
        (r'"\u00e9\/\u001F\u007f\ud83d\ude00\uD83D"', '"é/\\u001f\x7f😀\\ud83d"'),
    ],
)
def test_vectors(written, expected):
    assert stringify(parse_object(f'{{"v":{written}}}'.encode())["v"]).decode() == expected


def test_it_agrees_with_node(need):
    node, documents = need("node"), []
    leaves = (
        st.none()
        | st.booleans()
        | st.integers()
        | st.floats(allow_nan=False, allow_infinity=False)
        | st.text(st.characters())
    )
    names = st.text(max_size=3) | st.integers(-2, 2**33).map(str)

    @settings(max_examples=150)
    @given(
        st.dictionaries(
            names,
            st.recursive(
                leaves, lambda v: st.lists(v, max_size=3) | st.dictionaries(names, v, max_size=3), max_leaves=8
            ),
            max_size=6,
        )
    )
    def collect(document):
        documents.append(json.dumps(document).encode())

    collect()
    script = "for (const line of fs.readFileSync(0, 'utf8').split('\\n')) console.log(JSON.stringify(JSON.parse(line)))"
    output = subprocess.run([node, "-e", script], input=b"\n".join(documents), capture_output=True, check=True).stdout
    assert [stringify(parse_object(document)) for document in documents] == output.split(b"\n")[:-1]
