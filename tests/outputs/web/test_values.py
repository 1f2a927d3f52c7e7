"""A plant of 500 devices with 100 tags each, whose reports are made up rather than polled."""

import asyncio
import dataclasses
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway.config import load_config
from gateway.outputs.web.history import History
from gateway.outputs.web.metrics import exposition
from gateway.outputs.web.snapshot import take_snapshot
from gateway.outputs.web.values import Selection, values
from gateway.outputs.web.verdict import verdict_for
from gateway.polling.report import Report
from gateway.service import Service
from tests.outputs.web.site import rows
from tests.support.gateways import write_config

GOOD = {f"t{n}": {"value": n, "quality": "good"} for n in range(100)}


class LargePlant:
    def __init__(self, folder):
        tags = ", ".join(
            f"t{n}: {{address: {n}, unit: {'kWh' if n == 70 else 'V'}}}" for n in range(100)
        )
        text = "buses: {b: {serial: absent}}\n"
        text += f"devices: {{d: {{bus: b, interval: 10min, tags: {{{tags}}}}}}}"
        config = load_config(write_config(folder, text))
        names = [f"d{n:03}" for n in range(500)]
        devices = {it: dataclasses.replace(config.devices["d"], name=it) for it in names}
        unpolled = {name: dataclasses.replace(it, polled=()) for name, it in devices.items()}
        self.service = Service(dataclasses.replace(config, devices=unpolled))
        self.history = History()
        self.history.configure(devices)
        for name in names:
            self.report(name)

    def report(self, name, age=0, **samples):
        self.history.add(Report(name, 0.0, True, GOOD | samples, {}), time.monotonic() - age)

    async def snapshot(self):
        return await take_snapshot(self.service, self.history)

    async def look(self, **selection):
        return {"values": await values(await self.snapshot(), Selection(**selection))}


@pytest.fixture
async def plant(tmp_path):
    plant = LargePlant(tmp_path)
    task = asyncio.create_task(plant.service.run())
    await plant.service.started.wait()
    yield plant
    plant.service.stop()
    await task


async def test_the_page_gets_a_small_part_and_the_filter_finds_the_rest(plant):
    first = (await plant.look())["values"]
    assert (first["matching"], first["pages"]) == (50_000, 21)
    assert sum(len(it["rows"]) for it in first["devices"]) == 24 * 6
    assert list(rows(await plant.look(page=99)))[-1] == "d499.t5"
    assert list(rows(await plant.look(filter="KWH d499"))) == ["d499.t70"]
    assert list(rows(await plant.look(filter="d250 t99"))) == ["d250.t99"]
    assert len(rows(await plant.look(filter="d250", unfolded="d250"))) == 100
    assert rows(await plant.look(filter=".*")) == {}


async def test_a_fold_hides_no_problem_and_late_values_are_problems(plant):
    plant.report("d001", t90={"value": 1, "quality": "uncertain", "reason": "over_range"})
    assert "d001.t90" in rows(await plant.look())
    assert list(rows(await plant.look(problems=True, filter="d00"))) == ["d001.t90"]
    plant.report("d400", age=3600)
    late = rows(await plant.look(problems=True, filter="d400"))["d400.t0"]
    assert late["late"]
    assert late["age"] >= 3600
    assert "d400 has 100 late values" in [
        it.title for it in verdict_for(await plant.snapshot()).findings
    ]


async def test_the_verdict_lists_a_few_problems_and_counts_the_rest(plant):
    for name in plant.history.devices:
        plant.report(name, t0={"value": None, "quality": "bad", "reason": "not_available"})
    verdict = verdict_for(await plant.snapshot())
    assert len(verdict.findings) == 5
    assert verdict.more >= 495
    assert verdict.headline == f"{5 + verdict.more} problems need attention"


async def test_a_search_lets_the_loop_go_round(plant):
    snapshot = await plant.snapshot()
    search = asyncio.create_task(values(snapshot, Selection(filter="t v nothing")))
    turns = 0
    while not search.done():
        turns += 1
        await asyncio.sleep(0)
    assert turns > 3


async def test_metrics_written_in_batches_are_still_one_family_each(plant):
    text = (await exposition(await plant.snapshot(), "test")).decode()
    families = [(it.name, len(it.samples)) for it in text_string_to_metric_families(text)]
    assert len(dict(families)) == len(families)
    assert ("tagbridge_device_tags", 1500) in families
