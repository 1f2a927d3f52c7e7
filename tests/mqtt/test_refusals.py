from gateway.mqtt.refusals import Refusals


def hang_up(refusals, times, topic="big"):
    for _ in range(times):
        assert not refusals.blocks(topic, 5000)
        refusals.hung_up(topic, 5000, alone=False)


def test_a_flaky_link_that_makes_progress_costs_no_message():
    refusals = Refusals("gateway", lambda: 0.0)
    for _ in range(10):
        hang_up(refusals, 2)
        refusals.accepted("big", 5000)
    for _ in range(10):
        hang_up(refusals, 2, "one")
        hang_up(refusals, 2, "other")


def test_a_first_verdict_costs_one_message_and_a_second_bars_that_topic_for_a_while():
    now = [0.0]
    refusals = Refusals("gateway", lambda: now[0])
    hang_up(refusals, 4)
    assert refusals.blocks("big", 5000)
    hang_up(refusals, 2)
    assert [refusals.blocks("big", size) for size in (5000, 5001, 4999)] == [True, True, False]
    assert not refusals.blocks("other", 5000)
    now[0] = 601
    assert not refusals.blocks("big", 5000)
