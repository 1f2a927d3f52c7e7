import pytest

from gateway.modbus.errors import Disconnected, ExceptionReply, NoReply
from gateway.polling.health import Health
from gateway.polling.planner import planners_for
from tests.support.gateways import load_device


@pytest.mark.parametrize(
    ("keys", "error", "has_answered", "advised"),
    [
        ("", NoReply("no reply"), False, True),
        ("", ExceptionReply(0x0B), False, True),
        ("", NoReply("no reply"), True, False),
        ("", Disconnected("refused"), False, False),
        ("unit_id: 1,", NoReply("no reply"), False, False),
    ],
)
def test_a_forgotten_unit_id_is_named_where_it_may_be_the_cause(
    tmp_path, keys, error, has_answered, advised
):
    [planner] = planners_for(load_device(tmp_path, keys + "tags: {t: {address: 0}}")).values()
    [block] = planner.plan.blocks
    health = Health("d", [planner])
    if has_answered:
        health.answered(block.span)
    health.lost(block.request, error)
    assert ("it has no `unit_id`, so unit 1 was asked" in health.fault) == advised
