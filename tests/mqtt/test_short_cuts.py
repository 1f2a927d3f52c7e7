"""Reading and writing packets. Their bytes are from MQTT 5: 2.1, 3.3, 3.4 and 3.13."""

import socket

import paho.mqtt.client as paho
import pytest

from gateway.mqtt.short_cuts import Input, Output

h = bytes.fromhex
LONG_PAYLOAD = b"\x40\x02\x00\x09" * 1000  # which looks like PUBACKs
STREAM = (
    h("40 02 0001")
    + h("30 A4 1F 0001 74 00")  # a PUBLISH of 4,004 bytes on "t"
    + LONG_PAYLOAD
    + h("40 03 0102 97")
    + h("D0 00")  # PINGRESP
    + h("40 88 01 FFFF 87 83 01 1F 0080")  # with a reason string of 128 bytes
    + b"x" * 128
    + h("40 04 0003 10 00")
)


@pytest.fixture
def reader():
    """Returns a function that takes the broker's bytes, and returns all that was made of them."""
    heard = []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    client.on_message = lambda _, __, message: heard.append(message.payload)
    taken = Input(client, lambda *answer: heard.append(answer))
    broker, client._sock = ours = socket.socketpair()
    client._sock.setblocking(False)

    def read(data):
        broker.sendall(data)
        client.loop_read()
        while taken.has_packet:
            client.loop_read()
        return heard

    read.client = client
    yield read
    for it in ours:
        it.close()


@pytest.mark.parametrize("size", [1, 3, 7, 2000])
def test_packets_are_told_apart_however_they_are_cut(reader, size):
    for start in range(0, len(STREAM), size):
        heard = reader(STREAM[start : start + size])
    assert heard == [(1, 0), LONG_PAYLOAD, (0x102, 0x97), (0xFFFF, 0x87), (3, 0x10)]


def test_an_acknowledgement_shows_paho_that_the_broker_is_alive(reader):
    reader.client._last_bytes_received = 0
    reader(h("40 02 0001"))
    assert reader.client._last_bytes_received > 0


def test_a_length_of_five_bytes_is_an_error(reader):
    with pytest.raises(ValueError, match="more than four bytes"):
        reader(h("30 FF FF FF FF 01"))


@pytest.mark.parametrize("batch", [1, 60_000])
def test_messages_leave_in_order_whoever_builds_them(batch):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    client.on_socket_register_write = lambda *_: None
    output = Output(client, batch, lambda: None)
    broker, client._sock = socket.socketpair()
    with broker, client._sock as ours:
        output.publish("t", b"a", False, None)
        client.publish("t", b"b")
        output.publish("t", b"c", True, b"id")
        while output.flush(ours) and client.want_write():
            client.loop_write()
        assert broker.recv(100) == (
            h("32 07 0001 74 0001 00 61")
            + h("30 05 0001 74 00 62")
            + h("33 0C 0001 74 0003 05 09 0002 6964 63")
        )
