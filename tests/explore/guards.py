"""Ways to take one of the gateway's guards out, to show that the simulation would notice."""

import contextlib
import math
from unittest import mock

from gateway.bus import line_reader, line_state, link, state, tcp_state, unit_state
from gateway.commands import access, ids, queue, shared
from gateway.modbus.errors import NoReply
from gateway.modbus.framing import Frame
from gateway.mqtt import backlog, outbox, pace, redeliveries, sender
from gateway.outputs.sparkplug import history
from gateway.outputs.topics import publisher
from gateway.polling import health, narrowing, reading


def _constant(value):
    return lambda *_, **__: value


def _times_from_before_the_write():
    exchange, sent = link.Link._exchange, state.WireState.sent

    async def note_the_time(self, *arguments, **options):
        self.state.began = self._loop.time()
        return await exchange(self, *arguments, **options)

    return [
        (link.Link, "_exchange", note_the_time),
        (state.WireState, "sent", lambda self, now: sent(self, self.began)),
    ]


def _any_transaction_id():
    judge = tcp_state.TcpState._match

    def match_blindly(self, frame, now):
        judge(self, Frame(frame.unit, frame.pdu, self._id), now)

    return [(tcp_state.TcpState, "_match", match_blindly)]


def _writes_are_retried():
    request = access.DeviceAccess.request
    return [
        (access.DeviceAccess, "request", lambda self, it, **_: request(self, it, repeatable=True))
    ]


def _shared_writes_are_retried():
    transact = shared.SharedRequest._transact

    async def twice(self, link):
        with contextlib.suppress(NoReply):
            return await transact(self, link)
        return await transact(self, link)

    return [(shared.SharedRequest, "_transact", twice)]


def _one_queue():
    next_command = queue.CommandQueue.next

    def oldest_only(self, now):
        queues = self._queues
        if queues:
            self._queues = dict([min(queues.items(), key=lambda it: it[1][0][0])])
        try:
            return next_command(self, now)
        finally:
            self._queues = queues

    return [(queue.CommandQueue, "next", oldest_only)]


def _refused_messages_are_passed():
    dispatch = sender.Sender._dispatch

    def dispatch_regardless(self, entry, now):
        gates, self._gates = self._gates, {}
        dispatch(self, entry, now)
        self._gates = gates

    return [(sender.Sender, "_dispatch", dispatch_regardless)]


def _retained_commands_run():
    heard = publisher.Publisher._receive
    return [
        (publisher.Publisher, "_receive", lambda self, it: heard(self, it._replace(retained=0)))
    ]


#: By name, what to replace.
BUS_GUARDS = {
    "late-reply-wait": [(state, "LATE_REPLY", 0.0)],
    "unanswered-requests": [(unit_state.UnitState, "owing", _constant([]))],
    "time-after-write": _times_from_before_the_write(),
    "emptying-the-port": [(link.Link, "_empty_port", _constant(None))],
    "second-master": [(line_state, "as_request", _constant(None))],
    "repeated-reply": [(unit_state.UnitState, "may_be_too_early", _constant(False))],
    "first-wait": [(line_state, "LONGEST_FIRST_WAIT", -math.inf)],
    "settling": [(state, "_SETTLING_TIME", -1.0)],
    "state-across-reloads": [(line_state.LineState, "take_over", _constant(None))],
    "echo": [(line_reader.LineReader, "echoes", False)],
    "transaction-id": _any_transaction_id(),
    "filled-up-frame": [(tcp_state.TcpState, "_ends_in_a_late_reply", _constant(False))],
    "second-opinion": [(health.Health, "cross_checks", _constant([]))],
    "narrowing": [(narrowing.Narrowing, "_can_split", _constant(False))],
    "reading-again": [(reading.Reading, "outdate", _constant(None))],
    "single-write": _writes_are_retried(),
    "command-ids": [(ids.RecentIds, "recall", _constant(None))],
    "queue-for-each-device": _one_queue(),
    "retried-shared-write": _shared_writes_are_retried(),
    "share-for-polls": [(queue.CommandQueue, "used", _constant(None))],
}
BROKER_GUARDS = {
    "sending-again": [(backlog.Backlog, "rewind", _constant(None))],
    "spooling": [(outbox, "SPOOL_AFTER", 1e6)],
    "counting-at-a-stop": [(backlog.Backlog, "abandon", _constant(None))],
    "deadline": [(sender.Sender, "_fault", _constant(None))],
    "retrying-refusals": [(sender, "_TEMPORARY", {})],
    "waiting-behind-a-refusal": _refused_messages_are_passed(),
    "max-rate": [(pace.Pace, "sent", _constant(None))],
    "redeliveries": [(redeliveries.Redeliveries, "is_new", _constant(True))],
    "retained-commands": _retained_commands_run(),
    "sparkplug-history": [(history.History, "replay", _constant(None))],
}
GUARDS = BUS_GUARDS | BROKER_GUARDS


@contextlib.contextmanager
def without(guard):
    with contextlib.ExitStack() as stack:
        for replacement in GUARDS[guard] if guard else ():
            stack.enter_context(mock.patch.object(*replacement))
        yield
