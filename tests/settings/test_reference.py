"""docs/settings.md and config.example.toml against the schema."""

import re
import tomllib
from dataclasses import fields
from pathlib import Path

from gateway.settings import load_settings
from gateway.settings.envfile import read_env_file
from gateway.settings.schema import SECTIONS

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/settings.md").read_text()
SCHEMA = {f"{section}_{field.name}".upper(): field for section, kind in SECTIONS.items() for field in fields(kind)}


def test_the_tables_hold_each_setting_once_with_its_default_and_its_file_form():
    documented = []
    for names, default in re.findall(r"^\| (`[A-Z].*?) \|(.*?)\|", PAGE, re.MULTILINE):
        literal = re.match(r" `(.+?)`", default)
        for name, dagger in re.findall(r"`(\w+)`( †)?", names):
            field = SCHEMA[name]
            documented.append(name)
            assert bool(dagger) == field.metadata["secret"], name
            if literal:
                expected = field.default.absolute() if isinstance(field.default, Path) else field.default
                assert field.metadata["parse"](literal[1]) == expected, name
            else:
                assert field.default in (None, (), ""), name
    assert sorted(documented) == sorted(SCHEMA)


def test_the_pages_examples_load(write):
    [toml], (_, variables, env_file) = (re.findall(rf"```{kind}\n(.*?)```", PAGE, re.DOTALL) for kind in ("toml", "sh"))
    from_file = load_settings({}, write(toml))
    assert from_file == load_settings(read_env_file(write(variables)))
    assert [account.name for account in from_file.named_accounts] == ["eu"]
    assert load_settings(read_env_file(write(env_file))).dfns.webhook_secret == "pa$$word #1"


def test_the_example_file_shows_every_key():
    text = re.sub(r"^# (?=\w+ = |\[)", "", (ROOT / "config.example.toml").read_text(), flags=re.MULTILINE)
    tables = tomllib.loads(text)
    shown = {key.removesuffix("_file") for section in SECTIONS for key in tables[section]}
    assert {field.name for field in SCHEMA.values()} - shown == set()
