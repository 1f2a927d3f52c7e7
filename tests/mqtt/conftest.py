import pytest

from tests.support.strict_broker import StrictBroker
from tests.support.uplink import two_devices


@pytest.fixture
async def devices(tmp_path):
    async with two_devices(tmp_path) as made:
        yield made


@pytest.fixture
async def strict():
    async with StrictBroker() as made:
        yield made
