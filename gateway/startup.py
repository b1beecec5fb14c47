"""What is done to the store once, before any worker starts."""

from gateway.services import open_store
from gateway.settings import Settings
from gateway.store import StoreTooNew, StoreUnavailable
from gateway.store.durability import risks


async def prepare_store(settings: Settings, url: str) -> list[str]:
    """What to warn of. A store that is away does not stop the start, since the gateway can work without it."""
    store = open_store(settings, url)
    try:
        await store.link.connect()
        return [f"{risk.problem}; {risk.fix}" for risk in await risks(store.link)]
    except StoreTooNew:
        raise
    except StoreUnavailable as error:
        return [f"the store cannot be reached, so its persistence was not checked: {error}"]
    finally:
        await store.link.close()
