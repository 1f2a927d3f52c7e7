"""The page in headless Chromium."""

import asyncio
import logging
import os
import signal

import pytest
from selenium import webdriver

from gateway.simulator import faults
from tests.outputs.web.site import Site, served
from tests.support.brokers import find_program, needs
from tests.support.gateways import GatewayProcess, running, write_config
from tests.support.waiting import PATIENCE, free_port

pytestmark = [needs("chromium"), needs("chromedriver", "chromium-driver")]

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --disable-dev-shm-usage""".split()  # noqa: SIM905
DEVICE = """interval: 50ms, tags: {
    level: {address: 0, scale: 0.1, unit: m},
    mode: {address: 1, enum: {2: auto}},
    spare: {address: 2, invalid: [65535]}}"""


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = find_program("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('chromium')}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    # Given the driver's path, selenium does not go looking for one.
    with webdriver.Chrome(options, webdriver.ChromeService(find_program("chromedriver"))) as driver:
        yield driver


class Page:
    """The driver is called from a thread, since the gateway needs the test's loop."""

    def __init__(self, driver):
        self.driver = driver

    async def open(self, url, width=1280):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.complaints()
        await asyncio.to_thread(self.driver.get, url)

    async def run(self, script, *arguments):
        return await asyncio.to_thread(self.driver.execute_script, script, *arguments)

    async def texts(self, selector):
        script = """return [...document.querySelectorAll(arguments[0])]
            .filter(it => it.checkVisibility()).map(it => it.textContent)"""
        return await self.run(script, selector)

    async def shows(self, selector, wanted):
        """`wanted` is the texts of all that is selected and visible, or a test of them."""
        test = wanted if callable(wanted) else wanted.__eq__
        deadline = asyncio.get_running_loop().time() + PATIENCE
        while not test(found := await self.texts(selector)):
            assert asyncio.get_running_loop().time() < deadline, f"{selector} shows {found}"
            await asyncio.sleep(0.02)

    async def click(self, selector):
        await asyncio.to_thread(lambda: self._find(selector).click())

    async def type(self, selector, keys):
        await asyncio.to_thread(lambda: self._find(selector).send_keys(keys))

    def complaints(self):
        """Script errors, breaches of the content policy and failed requests since the last call."""
        return [it["message"] for it in self.driver.get_log("browser") if it["level"] == "SEVERE"]

    def _find(self, selector):
        return self.driver.find_element("css selector", selector)


@pytest.fixture
def page(chromium):
    yield Page(chromium)
    chromium.get("about:blank")


async def test_values_are_live_and_can_be_filtered(tmp_path, broker, page):
    async with served(tmp_path, broker, DEVICE, "rtu") as (bench, site):
        registers = bench.simulator.memory["holding"]
        registers.update({0: 215, 1: 2, 2: 7})
        await page.open(site.url)
        await page.shows("#headline", ["Everything is working"])
        await page.shows(".value, .unit", ["21.5", "m", "auto", "(2)", "7"])
        await page.shows("aside .state", ["Connected", "Empty", "Up"])

        registers.update({0: 230, 2: 65535})
        await page.shows(".value", ["23.0", "auto", "—"])
        await page.shows(".doubt", ["", "", "bad · not available"])
        await page.shows("#findings .title", ["d has 1 bad value"])
        assert "L" in await page.run("return document.querySelector('.line').getAttribute('d')")

        await page.click("#problems")
        await page.shows(".name", ["spare"])
        await page.click("#problems")
        await page.type("#filter", "LEV")
        await page.shows(".name", ["level"])
        await page.type("#filter", "x")
        await page.shows(".empty", ["Nothing matches the filter."])
        await page.click("#findings .title")
        await page.shows(".name", ["level", "mode", "spare"])

        await page.click("#show-frames")
        await page.shows(".frame:first-child .sent", ["01 03 00 00 00 03 05 CB"])
        bench.wire.fault = faults.exception(4)
        await page.click("#problems")
        await page.shows(".frame:first-child .state", ["exception 4 (device failure)"])
        assert page.complaints() == []


async def test_markup_stays_text_and_fits_a_phone(tmp_path, broker, page):
    unit, label = "<b>°C</b>", "<img src=x onerror=alert(1)>"
    description, string = "</span><script>alert(2)</script>", "<svg onload=alert(3)>&amp;"
    keys = f"""interval: 50ms, tags: {{
        {"long_" * 10}: {{address: 0, unit: '{unit}', description: '{description}'}},
        mode: {{address: 1, enum: {{0: '{label}'}}}},
        text: {{address: 2, type: string, length: 40}}}}"""
    async with served(tmp_path, broker, keys) as (bench, site):
        bench.simulator.put(bench.service.config.devices["d"].tags["text"].field, string)
        await page.open(site.url, width=360)
        await page.shows(".value", lambda texts: texts[1:] == [label, string])
        assert (await page.texts(".unit"))[0] == unit
        assert (await page.texts(".description"))[0] == description
        assert (
            await page.run(
                "return document.querySelectorAll('.row :is(span, bdi) *:not(bdi)').length"
            )
            == 0
        )
        assert await page.run("return document.documentElement.scrollWidth") == 360
        assert page.complaints() == []


async def test_a_chosen_tag_the_warnings_and_the_share_on_a_phone(tmp_path, broker, page):
    keys = """interval: 50ms, tags: {
        volts: {address: 0, type: float32, unit: '<b>V</b>'}, big: {formula: volts>1}}"""
    port = free_port()
    async with served(tmp_path, broker, keys, bus=f"share: {port}") as (bench, site):
        bench.simulator.memory["holding"].update({0: 0x0000, 1: 0x4366})
        await page.open(site.url, width=360)
        await page.shows(".share", [f"Shared on 127.0.0.1:{port}, for reads\n0 clients"])
        top = "return document.querySelector(arguments[0]).offsetTop"
        assert await page.run(top, "main") < await page.run(top, "aside")

        await page.click(".name")
        await page.shows(".words", ["0000 4366"])
        await page.shows(".in-use dt, .orders [data-key=CDAB] dd", ["ABCD", "230.0 <b>V</b>"])
        assert await page.run("return document.documentElement.scrollWidth") == 360
        await page.click("[data-key=big] .value")
        await page.shows(".details dd", ["volts>1", "bool", "holding 0: 0000 4366"])
        await page.click(".chosen .name")
        await page.shows(".details", [])

        logging.getLogger("gateway.test").warning("<img src=x onerror=alert(1)>")
        await page.click("#show-warnings")
        await page.shows(".warning:first-child .message", ["<img src=x onerror=alert(1)>"])
        assert page.complaints() == []


async def test_a_plant_too_large_for_one_page_is_folded_and_paged(tmp_path, page):
    site = Site()
    tags = ", ".join(f"t{n}: {{address: {n}}}" for n in range(10))
    buses = "".join(f"  b{n}: {{serial: absent{n}}}\n" for n in range(26))
    devices = "".join(f"  d{n}: {{bus: b{n}, tags: {{{tags}}}}}\n" for n in range(26))
    async with running(write_config(tmp_path, f"buses:\n{buses}devices:\n{devices}{site.section}")):
        await site.up()
        await page.open(site.url)
        await page.shows("#findings li:last-child .title", ["and 22 more"])
        await page.shows(".name", lambda texts: len(texts) == 24 * 6)
        await page.click(".device .fold")
        await page.shows(".name", lambda texts: len(texts) == 23 * 6 + 10)
        await page.click("#next")
        await page.shows(".device h2", ["d24", "d25"])
        assert len(await page.texts(".bus")) == 6
        await page.click("#all-buses")
        await page.shows(".bus .state", ["No answer"] * 26)
        assert page.complaints() == []


async def test_the_page_says_when_the_gateway_hangs_or_is_gone(tmp_path, page):
    site = Site()
    plant = "buses: {b: {serial: absent}}\ndevices: {d: {bus: b, tags: {x: {address: 0}}}}\n"
    faded = "return getComputedStyle(document.querySelector('main')).opacity < 1"
    async with GatewayProcess(write_config(tmp_path, plant + site.section)) as gateway:
        await site.up()
        await page.open(site.url)
        await page.shows("#contact, .device .state", ["Live", "Offline"])
        assert not await page.run(faded)

        gateway.process.send_signal(signal.SIGSTOP)
        await page.shows("#headline", ["No contact with the gateway"])
        assert await page.run(faded)
        assert int((await page.texts(".age"))[0].split()[0]) >= 3

        gateway.process.send_signal(signal.SIGCONT)
        await page.shows("#contact", ["Live"])
        await gateway.stop(signal.SIGKILL)
        await page.shows("#contact", ["No contact"])
