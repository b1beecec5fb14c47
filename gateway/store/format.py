"""The version of what the store and its exports hold."""

from gateway.store.errors import StoreTooNew

FORMAT_VERSION = 1


def check_format(found: bytes | None, *, allow_old: bool = False) -> None:
    if found is not None and not (found.isdigit() and int(found) <= FORMAT_VERSION):
        raise StoreTooNew(
            f"the store holds format version {found[:20].decode(errors='replace')}, and this gateway knows version "
            f"{FORMAT_VERSION}; upgrade custody-gateway"
        )
