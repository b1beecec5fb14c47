"""What every script must keep to, so that it also runs whole on a node that is importing our slot."""

import re
from pathlib import Path


def test_no_script_gives_one_command_several_keys():
    """A node that is importing a slot refuses that if one key is missing, which would stop the script half way."""
    found = []
    for path in (Path(__file__).parents[2] / "gateway/store").rglob("*.lua"):
        for command, rest in re.findall(r"call\('([A-Z]+)',(.*)", path.read_text()):
            while re.search(r"\([^()]*\)", rest.replace("unpack(", "unpack,(")):
                rest = re.sub(r"\([^()]*\)", "", rest.replace("unpack(", "unpack,("))
            several = command in ("DEL", "UNLINK", "EXISTS", "MGET") and "," in rest.partition(")")[0]
            if several or re.fullmatch(r"RENAME(NX)?|COPY|MSET|[SL]MOVE|.*STORE|[SZ](UNION|INTER|DIFF)", command):
                found.append(f"{path.name}: {command}")
    assert found == []
