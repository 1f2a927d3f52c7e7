import pytest

from tests.outputs.sparkplug.host import Host, Site


@pytest.fixture
async def site(tmp_path, broker):
    async with Site(tmp_path, broker.url) as started:
        yield started


@pytest.fixture
async def host(broker):
    async with Host(broker.port) as connected:
        yield connected
        connected.received()
