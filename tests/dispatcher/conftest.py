import pytest

from tests.dispatcher.subscribers import Subscriber


@pytest.fixture(scope="module")
def gateway(module_lab):
    return module_lab.outbound_gateway()


@pytest.fixture
def subscribe(gateway, lab):
    """Endpoints are disabled before their receivers close, so no retry reaches a port that someone else has taken."""

    def make(answer=200, tls=None, **fields):
        subscriber = Subscriber(gateway, lab.stand_in(answer, tls=tls), **fields)
        lab.stack.callback(gateway.data, "DELETE", subscriber.path)
        return subscriber

    return make
