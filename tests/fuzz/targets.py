"""What the fuzzer feeds, and what must hold whatever it is fed."""

import asyncio
import contextlib
import re
import tempfile
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import orjson

from gateway import instruments
from gateway.action import Rejected
from gateway.bus.tcp_state import TcpState
from gateway.codec.counters import Counters, Period
from gateway.codec.formula import FormulaError, compile_formula
from gateway.codec.sample import all_in_full
from gateway.commands.command import Command, prepare
from gateway.commands.messages import MalformedCommand, parse_command
from gateway.commands.shared import SharedRequest
from gateway.commissioning.importers.home_assistant import import_home_assistant
from gateway.commissioning.importers.telegraf import import_telegraf
from gateway.config import ConfigError, load_config
from gateway.modbus import requests
from gateway.modbus.errors import ExceptionReply, ModbusError
from gateway.modbus.framing import FramingError, wrap
from gateway.modbus.server import RequestReader, exception_pdu
from gateway.outputs.share.conversation import Clients, Conversation
from gateway.outputs.topics.meta import describe
from gateway.plant import Share
from gateway.polling.load import expected_load
from gateway.polling.planner import Planner
from gateway.simulator.device import SimulatedDevice
from tests.support import foreign
from tests.support.replies import Asking
from tests.support.rig import unit
from tests.support.tags import TCP, make_device

REQUESTS = [
    requests.read_registers(3, 0, 1),
    requests.read_bits(1, 0x300, 24, padded_reply=True),
    requests.write_register(1, b"\0\3"),
    requests.write_registers(100, bytes(4), long_reply=True),
    requests.report_server_id(),
    requests.read_write_registers(0, 1, 0, b"AB", any_length=True),
]
REPLIES = ["03020064", "0103cd6b05", "0600010003", "100064000204", "110268ff", "17024142", "8302"]

TAGS = {
    "scaled": "scale: 0.1, type: int16, min: -50",
    "wide": "type: uint64",
    "float": "type: float32, scale: 1e-30",
    "mantissa": "type: mantissa_exponent",
    "text": "type: string, length: 5",
    "flag": "bit: 3",
    "mode": "enum: {0: off, 1: 9600}",
}
ACTIONS = {
    n: it for name in instruments.bundled() for n, it in instruments.actions_of(name).items()
}
DEVICE = make_device(
    {name: f"{keys}, access: rw" for name, keys in TAGS.items()},
    writable=frozenset(TAGS),
    actions=ACTIONS,
    allowed_actions=frozenset(ACTIONS),
)
COMMANDS = [
    ("get", "wide"),
    ("set", "scaled,text"),
    *(("set", it) for it in TAGS),
    *(("call", it) for it in ACTIONS),
]
PAYLOADS = [
    b'[1, "a"]',
    b"21.5",
    b"ON",
    b'"a"',
    b'{"value": 1e3, "id": "a", "expires": "2030-01-01T00:00:00Z"}',
]
PAYLOADS += [orjson.dumps(dict.fromkeys(it.arguments.model_fields, 1)) for it in ACTIONS.values()]

CONFIGURATION = b"""
gateway: {id: a, command_timeout: 2s}
mqtt: {url: "ws://u:p@h:1/m", keepalive: 5, base_topic: "${A:-b}"}
spool: {max_size: 1MB}
web: {listen: 80}
buses: {s: {serial: x, parity: odd, framing: ascii}, t: {tcp: "[::1]:2"}}
devices:
  d:
    bus: s
    addressing: modicon
    poll: ["[a-e]*"]
    tags:
      a: &a {address: 40001, type: int16, scale: 0.1, invalid: [0x8000], decimals_from: b}
      b: {address: 40009, bits: [1, 2], enum: {0: off}, access: rw, max: 3}
      c: {<<: *a, status: {from: b, is: 1..2}, write: {address: 40020}, deadband: 1}
      e: {address: 30001, type: string, length: 3, order: BADC, interval: 0}
      f: {address: 30004, type: float32, invalid: -1.5e37, offset: 1e3}
      d: {formula: "f / a if b else 0", round: 1, counter: true, valid_range: [0, 9]}
"""
PROFILE = b"""
options: {k: {type: integer, max: 3, default: 2}, f: {choices: [a]}, l: {type: list, default: 1}}
device: {max_read: 4, quirks: [unit_zero]}
groups:
  - repeat: {to: k, stride: 2}
    variants: [{when: {f: none}, shift: 9, defaults: {type: bcd32}}]
    tags: {"t{n:02}": {address: 1, access: rw, write: {address: 50, stride: 0}}}
    groups: [{repeat: {index: m, over: l}, tags: {"u{n}{m}": {address: 3, bit: "{n-1}"}}}]
    poll: ["t*"]
"""
_FOLDER = tempfile.TemporaryDirectory()


def _framer(framing):
    def target(data):
        if len(data) < 2:
            return
        request, step, stream = REQUESTS[data[0] % len(REQUESTS)], 1 + data[1] % 32, data[2:]
        pieces = [stream[at : at + step] for at in range(0, len(stream), step)]
        found, heard = _reply(framing, request, pieces)
        assert found == _reply(framing, request, [heard])[0], "the split changes the outcome"
        if isinstance(found, bytes):
            counted = requests.counted(found)
            pdus = [it.head + (counted if it.size is None else found) for it in request.shapes]
            frames = [wrap(framing, 1, it, 7) for it in pdus]
            whole = stream.upper() if framing == "ascii" else stream
            assert any(it in whole for it in frames), "data that no frame carried"

        server, device = RequestReader(framing), SimulatedDevice(1)
        with contextlib.suppress(FramingError):
            for frame in [it for piece in pieces for it in server.feed(piece)] + server.silence():
                assert device.respond(frame.pdu)[0] & 0x7F == frame.pdu[0] & 0x7F

    pdus = [*map(bytes.fromhex, REPLIES), *(it.pdu for it in REQUESTS)]
    seeds = [bytes([n, 3]) + wrap(framing, 1, it, 7) for n in range(len(REQUESTS)) for it in pdus]
    return target, seeds


def _reply(framing, request, pieces):
    """The outcome, and the bytes heard until then. Later ones, such as a second reply, could have
    changed the outcome only by coming sooner."""
    reader, heard = Asking(framing, request), b""
    try:
        for piece in pieces:
            heard += piece
            if (data := reader.feed(piece)) is not None:
                return data, heard
        return reader.finish(), heard
    except ModbusError as error:
        return error.reason, heard


def _command(data):
    command = Command("d", *COMMANDS[data[0] % len(COMMANDS) if data else 0])
    try:
        command = parse_command(command, data[1:])
        prepare(DEVICE, command)
    except MalformedCommand as error:
        orjson.dumps(error.command.rejected("invalid_payload", str(error)))
    except Rejected as error:
        orjson.dumps(command.rejected(error.error, str(error)))


def _load(configuration):
    path = Path(_FOLDER.name, "fuzz.yaml")
    path.write_bytes(configuration)
    try:
        devices = load_config(path, environ={}).devices.values()
    except ConfigError as error:
        assert str(error).count("\n") == len(error.problems) - 1  # noqa: PT017
        return
    expected_load(devices)
    for device in devices:
        orjson.dumps(describe(device))
        planner = Planner(device, [device.tags[it] for it in device.polled])
        plan, counters = planner.plan, Counters()
        for fill in (b"\0", b"\x7f", b"\xff"):
            replies = [fill * it.request.shapes[0].size for it in plan.blocks]
            samples = all_in_full(plan.decode(replies))
            planner.derivation.finish(samples, counters, Period(0, 0))
            orjson.dumps(samples)


def _profile(data):
    Path(_FOLDER.name, "profile.yaml").write_bytes(data)
    _load(b"buses: {b: {tcp: h}}\ndevices: {d: {bus: b, profile: profile.yaml, allow_write: '*'}}")


FORMULAS = [b"a * 65536 + b", b"-a if b & 0x80 else min(a, 1e3) / abs(`c-d`)", b"1 < a ** 2 or ~b"]


def _formula(data):
    try:
        formula = compile_formula(data.decode(errors="replace"))
    except FormulaError:
        return
    for kind, value in (("whole", 0), ("whole", 2**64 - 1), ("fraction", Fraction(-1, 10**40))):
        with contextlib.suppress(ArithmeticError):
            result = formula.evaluate(dict.fromkeys(formula.names, value))
            promised = formula.kind(dict.fromkeys(formula.names, kind))
            assert isinstance(result, int | Fraction), "a result that is not exact"
            assert promised == "fraction" or result.denominator == 1
            assert promised != "bool" or result in (0, 1)


class _Socket:
    """The server's end of a connection."""

    def __init__(self):
        self.written, self.closed = bytearray(), False
        self.write = self.written.extend

    def close(self):
        self.closed = True

    def __getattr__(self, name):
        return lambda *_: None


class _Link:
    """Straight to a device, which must get no write."""

    bus = replace(TCP, share=Share(TCP.port))
    state = TcpState(bus)

    async def transact(self, station, request, *, repeatable, last_check):
        assert request.pdu[0] in (1, 2, 3, 4, 17) or request.pdu.startswith(b"\x08\0\0")
        return request.data_of(unit().respond(request.pdu))


def _share(data):
    def relay(client, frame, arrived):
        async def answer():
            try:
                request = SharedRequest(client, frame, arrived, devices, lambda: arrived)
            except ExceptionReply as refusal:
                return exception_pdu(frame.pdu[0], refusal.code)
            await request.take_turn(_Link())
            return request.answer.result()

        asked.append(asyncio.ensure_future(answer()))
        return asked[-1]

    async def converse():
        conversation, step = Conversation(clients), 1 + data[0] % 64
        conversation.connection_made(sock)
        for at in range(1, len(data), step):
            if not sock.closed:
                conversation.data_received(data[at : at + step])
        for answer in asked:  # which grows as the server goes on
            await answer
            await asyncio.sleep(0)
        whole = not sock.closed
        conversation.close()
        replies = RequestReader("tcp").feed(bytes(sock.written))
        assert not whole or len(replies) == clients.counts["requests"], "one reply for each"

    asked, sock, devices = [], _Socket(), [replace(DEVICE, bus=_Link.bus)]
    clients = Clients("b", relay)
    if data:
        asyncio.run(converse())


def _importer(importer, start):
    def feed(data):
        (path := Path(_FOLDER.name, "foreign")).write_bytes(data)
        with contextlib.suppress(ConfigError):
            path.write_text(text := importer(path).text())
            environ = dict.fromkeys(re.findall(r"\$\{(\w+)", text), "100")
            try:
                load_config(path, environ=environ)
            except ConfigError as error:
                # What a variable or its default holds is for the user to get right.
                assert environ, error  # noqa: PT017

    return feed, [start.encode()]


#: By name: the function to feed, and inputs to start from.
TARGETS = {
    **{it: _framer(it) for it in ("rtu", "ascii", "tcp")},
    "command": (_command, [bytes([n]) + it for n in range(len(COMMANDS)) for it in PAYLOADS]),
    "formula": (_formula, FORMULAS),
    "share": (_share, [b"\3" + 2 * wrap("tcp", 1, it.pdu, 7) for it in REQUESTS]),
    "configuration": (_load, [CONFIGURATION]),
    "profile": (_profile, [PROFILE]),
    "home-assistant": _importer(import_home_assistant, foreign.HOME_ASSISTANT),
    "telegraf": _importer(import_telegraf, foreign.TELEGRAF),
}
