"""The gateway with its page on, and a client for it."""

import asyncio
import contextlib
import http.client
import json
from dataclasses import dataclass

from tests.support.bench import bench
from tests.support.waiting import PATIENCE, free_port, listening, until


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self):
        return json.loads(self.text)


class Site:
    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        self.section = f"web: {{listen: '127.0.0.1:{self.port}'}}\n"

    async def up(self):
        await until(lambda: listening(self.port), "the page's port")

    async def get(self, path, method="GET", **headers):
        def ask():
            client = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
            with contextlib.closing(client):
                client.request(method, path, headers=headers)
                reply = client.getresponse()
                return Reply(reply.status, reply.headers, reply.read().decode())

        return await asyncio.to_thread(ask)

    async def json_when(self, path, condition):
        async with asyncio.timeout(PATIENCE):
            while not condition(answer := (await self.get(path)).json):
                await asyncio.sleep(0.01)
        return answer

    async def when_read(self, path="/api/values"):
        return await self.json_when(path, lambda it: "waiting" not in it["devices"])


@contextlib.asynccontextmanager
async def served(folder, broker, keys, framing="tcp", *, sections="", **options):
    """A `bench` and its `Site`."""
    site = Site()
    async with bench(
        folder, broker, keys, framing, sections=site.section + sections, **options
    ) as it:
        await site.up()
        yield it, site


def rows(answer):
    """Those of an answer from /api/values, by `device.tag`."""
    devices = answer["values"]["devices"]
    return {f"{it['name']}.{row['name']}": row for it in devices for row in it["rows"]}


def findings(answer):
    return [it["title"] for it in answer["verdict"]["findings"]]
