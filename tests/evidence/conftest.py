import uuid

import pytest


@pytest.fixture(scope="module")
def store(module_lab):
    return module_lab.store("--appendfsync", "no")


@pytest.fixture
def own_store(store):
    """The settings for a corner of the module's store that no other test uses."""
    return {"GATEWAY_REDIS_URL": store.url, "GATEWAY_REDIS_PREFIX": uuid.uuid4().hex[:8]}
