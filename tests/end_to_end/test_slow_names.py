"""A resolver that hangs. It is stood in for, so no name leaves this machine."""

import socket
import threading

from gateway.bus import resolver
from gateway.simulator.ports import PtyPort, TcpPort
from gateway.simulator.wire import Wire
from tests.support.consumer import Consumer
from tests.support.gateways import GatewayProcess, running, write_config
from tests.support.rig import unit

HANGING = """
import socket, threading
look_up = socket.getaddrinfo
def hanging(host, *arguments, **options):
    if str(host).endswith(".test"):
        threading.Event().wait()
    return look_up(host, *arguments, **options)
socket.getaddrinfo = hanging
"""
TAGS = "interval: 50ms, tags: {a: {address: 0}}"


async def test_look_ups_that_never_end_delay_no_port_no_broker_and_no_stop(tmp_path, broker):
    (tmp_path / "sitecustomize.py").write_text(HANGING)
    buses = {f"b{n}": f"tcp: plc{n}.test" for n in range(40)} | {"line": "serial: tty"}
    text = "buses:\n" + "".join(f"  {name}: {{{keys}}}\n" for name, keys in buses.items())
    text += "devices:\n" + "".join(f"  {name}: {{bus: {name}, {TAGS}}}\n" for name in buses)
    path = write_config(tmp_path, text, broker.url)
    async with (
        PtyPort(Wire("rtu", [unit()]), tmp_path / "tty"),
        Consumer(broker.port) as mqtt,
        GatewayProcess(path, env={"PYTHONPATH": str(tmp_path)}) as gateway,
    ):
        await mqtt.sample("line", "a", value=100)
        await gateway.logged("its name is still being looked up")
        assert await gateway.stop() == 0


async def test_a_look_up_that_outlasts_an_attempt_serves_a_later_one(tmp_path, broker, monkeypatch):
    answer, asked, look_up = threading.Event(), [], socket.getaddrinfo

    def slow(host, *arguments, **options):
        if host == "plc.test":
            asked.append(host)
            answer.wait()
        return look_up("127.0.0.1", *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", slow)
    monkeypatch.setattr(resolver, "MIN_TIMEOUT", 0.3)
    async with TcpPort(Wire("tcp", [unit()])) as port, Consumer(broker.port) as mqtt:
        text = f"buses: {{b: {{tcp: 'plc.test:{port.port}', timeout: 300ms}}}}\n"
        text += f"devices: {{d: {{bus: b, {TAGS}}}}}"
        async with running(write_config(tmp_path, text, broker.url)):
            try:
                for _ in range(3):
                    await mqtt.sample("d", "a", reason="disconnected")
                assert len(asked) == 1
            finally:
                answer.set()
            await mqtt.sample("d", "a", value=100)
