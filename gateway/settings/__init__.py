"""Settings from flags, the environment, `*_FILE` and TOML, in that order of precedence."""

from gateway.settings.load import load_settings
from gateway.settings.schema import Settings
from gateway.settings.values import SettingsError
from gateway.settings.warnings import warnings_for

__all__ = ["Settings", "SettingsError", "load_settings", "warnings_for"]
