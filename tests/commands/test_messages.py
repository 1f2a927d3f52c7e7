import pytest

from gateway.commands.command import Command
from gateway.commands.messages import MalformedCommand, parse_command


def parse(kind, payload):
    return parse_command(Command("d", kind, "t"), payload)


@pytest.mark.parametrize(
    ("kind", "payload", "fields"),
    [
        ("set", b" 21.5\n", {"value": "21.5"}),
        ("set", b"ON", {"value": "ON"}),
        ("set", b'"auto"', {"value": "auto"}),
        ("set", b'\xef\xbb\xbf{"value": false, "id": 0}', {"value": False, "id": 0}),
        ("set", b'{"value": 1, "quality": "bad"}', {"value": 1, "quality": "bad"}),
        ("get", b"", {}),
        ("get", b'{"expires": "1970-01-01T01:00:10+01:00"}', {"expires": 10.0}),
        ("call", b'{"id": "a", "text": "x"}', {"id": "a", "value": {"text": "x"}}),
    ],
)
def test_a_payload_gives_its_command(kind, payload, fields):
    assert parse(kind, payload) == Command("d", kind, "t", **fields)


@pytest.mark.parametrize(
    ("kind", "payload", "message"),
    [
        ("set", b"", "must be a value"),
        ("call", b"", "must be a JSON object"),
        ("get", b"now", "must be a JSON object"),
        ("set", b"{", "not valid JSON"),
        ("set", b"null", "not a value"),
        ("set", b"[1]", "not a value"),
        ("set", b"\xff\xfe", "not UTF-8"),
        ("set", b"1" * 2**20, "larger than the limit"),
        ("set", b"{}", "`value` must be"),
        ("set", b'{"value": NaN}', "not a finite number"),
        ("set", b'{"value": 1e999}', "not a finite number"),
        ("set", b'{"value": 1, "value": 2}', "twice"),
        ("set", b'{"value": "\\ud800"}', "surrogate"),
        ("set", b'{"value": 1, "id": true}', "`id` must be"),
        ("set", b'{"value": 1, "quality": []}', "`quality` must be"),
        ("set", b'{"value": 1, "expires": "2030-01-01T00:00:00"}', "with its zone"),
        ("set", b'{"value": 1, "expires": 5}', "with its zone"),
        ("set", b'{"id": 1, "tag": "t", "status": "ok", "value": 1}', "unknown key 'tag'"),
        ("call", b'{"a":' + b"[" * 30_000, "nested deeper"),
    ],
    ids=lambda it: repr(it[:30]),
)
def test_a_garbled_payload_is_refused(kind, payload, message):
    with pytest.raises(MalformedCommand, match=message):
        parse(kind, payload)


def test_a_refusal_keeps_the_id():
    with pytest.raises(MalformedCommand, match="did you mean 'value'") as raised:
        parse("set", b'{"id": "a1", "valeu": 1}')
    assert raised.value.command.id == "a1"
