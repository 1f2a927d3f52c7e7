import logging

import pytest

from gateway.outputs.sparkplug import ignored
from gateway.outputs.web.recent_warnings import KEPT, RecentWarnings

log = logging.getLogger("gateway.test")


@pytest.fixture
def recent():
    warnings = RecentWarnings()
    with warnings.listening():
        yield warnings


def messages(recent):
    return [it["message"] for it in recent.latest()]


def test_the_newest_comes_first_and_a_repeat_is_counted(recent, caplog):
    caplog.set_level(logging.INFO, "gateway")
    log.warning("a")
    log.error("b")
    log.info("c")
    log.warning("a")
    found = [(it["message"], it["level"], it["times"]) for it in recent.latest()]
    assert found == [("a", "warning", 2), ("b", "error", 1)]


def test_their_number_and_length_are_bounded(recent):
    for n in range(KEPT + 5):
        log.warning("%d\n%s", n, "x" * 10_000)
    assert recent.count() == KEPT
    assert messages(recent)[-1].startswith("5\\nxxx")
    assert max(map(len, messages(recent))) < 600


def test_a_traceback_and_a_refused_write_stay_in_the_log(recent):
    log.error("it broke", exc_info=ValueError("hunter2"))
    ignored.log.warning("ignoring a message on %s: %s", "a/b", "cannot set pin: 4711 is too high")
    assert messages(recent) == ["ignoring a message on a/b; the log says why", "it broke"]


def test_nothing_is_kept_once_the_page_has_stopped():
    with (recent := RecentWarnings()).listening():
        pass
    log.warning("a")
    assert recent.latest() == []
