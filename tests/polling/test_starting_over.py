"""A poll that a write has sent to the back, on a clock that moves 20 ms with each request."""

from collections import defaultdict

from gateway.bus.tcp_state import TcpState
from gateway.codec.counters import Counters
from gateway.config import load_config
from gateway.modbus.errors import DEVICE_BUSY, ExceptionReply
from gateway.polling.poller import Poller
from tests.support.gateways import write_config

FOUR_REQUESTS = ", ".join(f"t{at}: {{address: {at}}}" for at in (0, 200, 400, 600))


class Site:
    def __init__(self, folder, *tags_of_each):
        text = "buses: {b: {tcp: '127.0.0.1:1'}}\ndevices:\n"
        for n, tags in enumerate(tags_of_each, 1):
            text += f"  d{n}: {{bus: b, unit_id: {n}, interval: 1s, tags: {{{tags}}}}}\n"
        devices = [*load_config(write_config(folder, text)).devices.values()]
        self.now, self.reports, self.first = 0.0, [], devices[0].station
        self.poller = Poller(
            devices,
            defaultdict(Counters),
            TcpState(devices[0].bus),
            lambda report: self.reports.append(report()),
            lambda: self.now,
        )

    def request(self, answer=lambda poll: bytes(2)):
        """Returns the poll whose turn it was, and when its request was sent."""
        while not (due := self.poller.next(self.now)):
            self.now = self.poller.wake_at
        poll, sent = due[0], self.now
        self.now += 0.02
        self.poller.take(poll, answer(poll), sent, self.now)
        return poll, sent

    def write(self):
        self.poller.written(self.first, None, self.now)


def test_it_goes_to_the_back_only_once(tmp_path):
    site, units = Site(tmp_path, *[FOUR_REQUESTS] * 2), []
    for _ in range(2):
        while (poll := site.request()[0]).station is not site.first:
            units.append(poll.station.unit_id)
        site.now += 1  # so that the neighbour is due
        site.write()
    assert units == [2] * 4
    assert site.request()[0].station is site.first


def test_it_still_leaves_a_busy_device_its_pause(tmp_path):
    site = Site(tmp_path, FOUR_REQUESTS)
    site.request()
    site.request(lambda poll: ExceptionReply(DEVICE_BUSY))
    refused_at = site.now
    site.write()
    assert site.request()[1] >= refused_at + 0.05


def test_its_counter_is_compared_with_what_was_read_while_it_waited(tmp_path):
    tags = "a: {address: 0}, e: {address: 200, counter: true, interval: 100ms}, f: {formula: e * 1}"
    site, too_low = Site(tmp_path, tags, *[FOUR_REQUESTS] * 9), 0

    def answer(poll):
        return (1000 + int(100 * site.now) - too_low * (poll.interval == 1)).to_bytes(2)

    poll = None
    while not (site.now > 0.5 and poll.station is site.first and poll.interval == 1):
        poll, _ = site.request(answer)
    site.write()
    site.reports, too_low = [], 50
    while not any("f" in it.samples for it in site.reports):
        site.request(answer)
    assert site.reports[-1].samples["f"]["reason"] == "invalid_value"
