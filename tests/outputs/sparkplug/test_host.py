import pytest

from gateway.outputs.sparkplug.host import PrimaryHost
from gateway.outputs.sparkplug.ignored import Ignored


@pytest.mark.parametrize(
    "payload",
    [b"", b"ONLINE", b"[]", b'{"online": true}', b'{"online": "false", "timestamp": 1}', b"\xff"],
)
def test_a_state_that_is_not_of_version_3_is_ignored(payload):
    host = PrimaryHost("scada")
    with pytest.raises(Ignored, match="not the"):
        host.on_state(payload, "a")
    assert not host.online


async def test_a_host_that_is_back_at_once_has_still_left():
    host = PrimaryHost("scada")
    host.on_state(b'{"online": true, "timestamp": 1}', "a")
    await host.wait_online()
    host.on_state(b'{"online": false, "timestamp": 1}', "a")
    host.on_state(b'{"online": true, "timestamp": 2}', "a")
    await host.wait_offline()
    assert host.online
