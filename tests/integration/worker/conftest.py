import pytest

from support.brokers import Client, Noida, any_broker


@pytest.fixture
def client():
    with any_broker() as broker, Client(broker) as client:
        yield client


@pytest.fixture
def noida(tmp_path):
    """Not yet started."""
    with Noida(tmp_path / "noida") as broker:
        yield broker
