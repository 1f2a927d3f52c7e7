"""What the page is told of a chosen tag."""

from gateway.simulator import faults
from tests.outputs.web.site import rows, served

DEVICE = """interval: 20ms, tags: {
    volts: {address: 10, type: float32, valid_range: [100, 300]},
    level: {address: 12, type: int16, decimals_from: point, round: 1},
    point: {address: 1000, internal: true},
    trim: {address: 13, bits: [4, 7], signed: true, scale: 0.5},
    digits: {address: 14, type: bcd16},
    low: {address: 15, internal: true},
    total: {formula: low + trim, counter: true, device_class: energy},
    first: {table: coil, address: 3},
    pump: {table: coil, address: 12}}"""
REGISTERS = {10: 0x0000, 11: 0x4366, 12: 0x0102, 13: 0x00F0, 14: 0x1A00, 15: 7, 1000: 2}


def orders(details):
    return {it["order"]: it["value"] for it in details["orders"]}


async def test_each_kind_of_tag_shows_its_keys_and_raw_words(tmp_path, broker):
    async with served(tmp_path, broker, DEVICE) as (bench, site):

        async def chosen(name, condition=lambda details: True):
            answer = await site.json_when(
                f"/api/values?chosen=d/{name}",
                lambda it: condition(rows(it)[f"d.{name}"]["details"]),
            )
            assert sum("details" in it for it in rows(answer).values()) == 1
            return rows(answer)[f"d.{name}"]["details"]

        bench.simulator.memory["holding"].update(REGISTERS)
        bench.simulator.memory["coil"].update({3: 0, 12: 1})
        level = await chosen("level", lambda it: orders(it).get("ABCD, CDAB") == "2.58")
        pump = await chosen("pump", lambda it: it["words"] == ["1"])
        volts, trim, digits, total = [
            await chosen(it) for it in ("volts", "trim", "digits", "total")
        ]
        assert "details" not in (await site.get("/api/values?chosen=d/none")).text

        bench.wire.fault = faults.for_address(10, faults.exception(4))
        assert (await chosen("volts", lambda it: not it["words"]))["orders"] == []
        bench.wire.fault = faults.hang_up
        await chosen("pump", lambda it: not it["words"])

    assert dict(volts["keys"]) == {
        "table": "holding",
        "address": "10 (0x000A)",
        "type": "float32",
        "order": "ABCD",
        "scale": "1",
        "valid_range": "100 to 300",
    }
    assert volts["words"] == ["0000", "4366"]
    assert orders(volts)["CDAB"] == "230.0"
    assert [it["order"] for it in volts["orders"] if it["in_use"]] == ["ABCD"]
    assert orders(level)["BADC, DCBA"] == "5.13"
    assert level["uses"] == [{"name": "point", "place": "holding 1000", "words": ["0002"]}]
    assert {"bits": "[4, 7]", "signed": "true", "scale": "0.5"}.items() < dict(trim["keys"]).items()
    assert orders(trim)["ABCD, CDAB"] == "-0.5"
    assert (digits["words"], set(orders(digits).values())) == (["1A00"], {None})
    assert (list(dict(pump["keys"])), pump["orders"]) == (["table", "address", "type"], [])
    assert dict(total["keys"]) == {
        "formula": "low + trim",
        "type": "float64",
        "scale": "1",
        "counter": "true",
        "device_class": "energy",
    }
    assert total["words"] is None
    assert [it["words"] for it in total["uses"]] == [["0007"], ["00F0"]]
