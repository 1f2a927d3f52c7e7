import dataclasses

from gateway.outputs.web.history import TREND_BUDGET, TREND_POINTS, History
from gateway.polling.report import Report
from tests.support.gateways import load_device

TWO_RATES = "tags: {fast: {address: 0, interval: 100ms}, slow: {address: 1, interval: 1min}}"


def report(device="d", online=True, **values):
    quality = "good" if online else "bad"
    samples = {name: {"value": it, "quality": quality} for name, it in values.items()}
    return Report(device, 0.0, online, samples, {})


def history_of(device):
    history = History()
    history.configure({"d": device})
    return history


def test_fast_polls_neither_crowd_out_a_slow_tag_nor_shorten_the_trend(tmp_path):
    history = history_of(load_device(tmp_path, TWO_RATES))
    history.add(report(slow=7), 0)
    for tick in range(1000):
        history.add(report(fast=tick), tick / 10)
    fast, slow = history.devices["d"].groups
    assert slow.latest.samples["slow"]["value"] == 7
    assert fast.latest.samples["fast"]["value"] == 999
    assert len(fast.trend) == TREND_POINTS
    assert 50 < fast.trend[-1].time - fast.trend[0].time < 60


def test_going_offline_takes_the_values_of_every_interval(tmp_path):
    history = history_of(load_device(tmp_path, TWO_RATES))
    history.add(report(slow=7), 0)
    history.add(report(online=False, fast=None, slow=None), 1)
    assert history.devices["d"].qualities() == {"bad": 2}
    history.add(report(fast=1), 2)
    assert history.devices["d"].qualities() == {"good": 1, "bad": 1}


def test_a_poll_is_overdue_by_its_own_interval(tmp_path):
    history = history_of(load_device(tmp_path, TWO_RATES))
    history.add(report(fast=1), 0)
    history.add(report(slow=1), 0)
    device = history.devices["d"]
    overdue = [[device.overdue(it, now) for it in device.groups] for now in (5, 6, 126)]
    assert overdue == [[False, False], [True, False], [True, True]]


def test_a_reload_keeps_only_the_values_of_unchanged_devices(tmp_path):
    history = history_of(load_device(tmp_path, "tags: {x: {address: 0}}"))
    history.add(report(x=1), 0)
    history.configure({"d": load_device(tmp_path, "tags: {x: {address: 0}}")})
    assert len(history.devices["d"].groups[0].trend) == 1
    history.configure({"d": load_device(tmp_path, "tags: {x: {address: 0, scale: 10}}")})
    assert history.devices["d"].groups[0].latest is None


def test_the_trends_of_a_large_plant_stay_within_the_budget(tmp_path):
    tags = ", ".join(f"t{n}: {{address: {n}}}" for n in range(100))
    device = load_device(tmp_path, f"tags: {{{tags}}}")
    history = History()
    history.configure({f"d{n}": dataclasses.replace(device, name=f"d{n}") for n in range(50)})
    for second in range(TREND_POINTS):
        for name in history.devices:
            history.add(report(name, t0=second), second)
    held = sum(100 * len(it.groups[0].trend) for it in history.devices.values())
    assert TREND_BUDGET / 2 < held <= TREND_BUDGET
