"""Reads the layers of settings and picks each value from the highest layer that has it."""

import difflib
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import Any

from gateway.settings import rules
from gateway.settings.schema import SECTIONS, TABLE_LISTS, Settings
from gateway.settings.values import SettingsError
from gateway.textfile import UnreadableFile, read_text


@dataclass(frozen=True)
class _Layer:
    """One section's values from one place, and what to call a key there."""

    values: Mapping[str, object]
    label: Callable[[str], str]
    folder: Path = Path()  # What a relative path starts from.

    def get(self, key: str) -> object:
        value = self.values.get(key)
        return None if isinstance(value, str) and not value.strip() else value


def load_settings(
    environ: Mapping[str, str], config: Path | None = None, flags: Mapping[str, object] | None = None
) -> Settings:
    """`flags` holds `[gateway]` keys."""
    document = _read_toml(config) if config else {}
    loaded: dict[str, Any] = {}
    for section, kind in SECTIONS.items():
        layers = [_Layer(flags or {}, "--{}".format)] if section == "gateway" else []
        layers.append(_environment_layer(environ, section))
        if config and section in document:
            layers.append(_toml_layer(document[section], kind, f"[{section}]", config, variable_prefix=section))
        loaded[section] = _build(kind, layers)
    for name, kind in TABLE_LISTS.items():
        if config and name in document:
            loaded[name] = _table_list(document[name], kind, name, config)
    settings = Settings(**loaded)
    rules.check(settings)
    return settings


def _environment_layer(environ: Mapping[str, str], section: str) -> _Layer:
    prefix = section.upper() + "_"
    values = {name.removeprefix(prefix).lower(): value for name, value in environ.items() if name.startswith(prefix)}
    return _Layer(values, lambda key: prefix + key.upper())


def _read_toml(config: Path) -> dict[str, object]:
    try:
        document = tomllib.loads(read_text(config))
    except UnreadableFile as error:
        raise SettingsError(str(error)) from None
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{config} is not valid TOML: {error}") from None
    return _known_keys(document, [*SECTIONS, *TABLE_LISTS], str(config))


def _toml_layer(table: object, kind: Any, heading: str, config: Path, variable_prefix: str | None = None) -> _Layer:
    if not isinstance(table, dict):
        raise SettingsError(f"{heading} in {config}: write it as a table, with its keys on the lines below")
    known = [setting.name for setting in fields(kind)]
    known += [f"{setting.name}_file" for setting in fields(kind) if setting.metadata["secret"]]

    def label(key: str) -> str:
        variable = f" ({variable_prefix}_{key})".upper() if variable_prefix else ""
        return f"{heading} {key}{variable} in {config}"

    return _Layer(_known_keys(table, known, f"{heading} in {config}"), label, config.parent)


def _known_keys(table: Mapping[str, object], known: Iterable[str], where: str) -> dict[str, object]:
    """The table with its keys in lower case, all of them known."""
    known = list(known)
    result: dict[str, object] = {}
    for written, value in table.items():
        key = written.strip().lower().replace("-", "_")
        if key in result:
            raise SettingsError(f"{where}: {key} is written twice; keep one")
        if key not in known:
            raise SettingsError(f"{where}: unknown key {written!r}; {_suggestion(key, known)}")
        result[key] = value
    return result


def _suggestion(key: str, known: list[str]) -> str:
    section, _, rest = key.partition("_")
    if section in SECTIONS and rest in {setting.name for setting in fields(SECTIONS[section])}:
        return f"write it as {rest} under [{section}]"
    close = difflib.get_close_matches(key, known, n=1)
    return f"did you mean {close[0]}?" if close else f"write one of {', '.join(known)}"


def _table_list(tables: object, kind: Any, name: str, config: Path) -> tuple[Any, ...]:
    if not isinstance(tables, list):
        raise SettingsError(f"{name} in {config}: start each entry with [[{name}]]")
    entries = []
    for number, table in enumerate(tables, 1):
        layer = _toml_layer(table, kind, f"[[{name}]] number {number}", config)
        entries.append(_build(kind, [layer]))
        for setting in fields(kind):
            if getattr(entries[-1], setting.name) is None:
                raise SettingsError(f"{layer.label(setting.name)} is missing; add it")
    return tuple(entries)


def _build(kind: Any, layers: list[_Layer]) -> Any:
    chosen = {}
    for setting in fields(kind):
        for layer in layers:
            label, value = _look_up(setting, layer)
            if value is not None:
                try:
                    chosen[setting.name] = setting.metadata["parse"](value)
                except ValueError as advice:
                    raise SettingsError(f"{label}: {advice}") from None
                break
    return kind(**chosen)


def _look_up(setting: Field[Any], layer: _Layer) -> tuple[str, object]:
    label, value = layer.label(setting.name), layer.get(setting.name)
    file = layer.get(f"{setting.name}_file") if setting.metadata["secret"] else None
    if file is None:
        return label, value
    file_label = layer.label(f"{setting.name}_file")
    if value is not None:
        raise SettingsError(f"{label} and {file_label} are both set; keep one")
    path = layer.folder / Path(str(file).strip()).expanduser()
    try:
        return file_label, read_text(path).strip() or None
    except UnreadableFile as error:
        # The path is left out: people paste the secret itself here by mistake.
        raise SettingsError(f"{file_label}: {str(error).replace(str(path), 'the file that it names', 1)}") from None
