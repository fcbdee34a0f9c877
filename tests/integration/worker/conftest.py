import pytest

from support.brokers import Client, any_broker


@pytest.fixture
def client():
    with any_broker() as broker, Client(broker) as client:
        yield client
