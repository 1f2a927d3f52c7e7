"""What is served at which path. There is only GET, and HEAD with it."""

import time
from collections import Counter
from importlib import resources
from typing import Any, get_args

import orjson
from pydantic import ValidationError
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from gateway import __version__
from gateway.outputs.interface import Gateway
from gateway.outputs.web import metrics
from gateway.outputs.web.frames import FrameSelection, frames
from gateway.outputs.web.history import History
from gateway.outputs.web.overview import overview
from gateway.outputs.web.recent_warnings import RecentWarnings
from gateway.outputs.web.snapshot import DeviceState, Snapshot, take_snapshot
from gateway.outputs.web.values import Selection, values

_MEDIA_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}


class Site:
    def __init__(
        self, gateway_id: str, gateway: Gateway, history: History, warnings: RecentWarnings
    ) -> None:
        self._id = gateway_id
        self._gateway = gateway
        self._history = history
        self._recent = warnings

    def app(self) -> Starlette:
        routes = [
            Route("/healthz", self._healthz),
            Route("/metrics", self._metrics),
            Route("/api/values", self._values),
            Route("/api/frames", self._frames),
            Route("/api/warnings", self._warnings),
            *_files(),
        ]
        return Starlette(routes=routes, exception_handlers={ValidationError: _bad_query})

    async def _healthz(self, _: Request) -> Response:
        """Only a stalled bus fails the check. A restart would not help a dead device or broker."""
        snapshot = await self._snapshot()
        stalled = [it.bus.name for it in snapshot.buses if it.stalled]
        states = Counter(it.state for it in snapshot.devices)
        health = {
            "status": "stalled" if stalled else "ok",
            "stalled": stalled,
            "broker": snapshot.broker,
            "spool": snapshot.spool,
            **({"sparkplug": snapshot.sparkplug} if snapshot.sparkplug else {}),
            "devices": {state: states[state] for state in get_args(DeviceState)},
            "offline": [it.name for it in snapshot.devices if it.state == "offline"],
        }
        return _json(health, 503 if stalled else 200)

    async def _metrics(self, _: Request) -> Response:
        text = await metrics.exposition(await self._snapshot(), self._id)
        return Response(text, media_type=metrics.CONTENT_TYPE)

    async def _values(self, request: Request) -> Response:
        selection = Selection.model_validate(dict(request.query_params))
        snapshot = await self._snapshot()
        return _json(self._common(snapshot) | {"values": await values(snapshot, selection)})

    async def _frames(self, request: Request) -> Response:
        selection = FrameSelection.model_validate(dict(request.query_params))
        snapshot = await self._snapshot()
        latest = await frames(snapshot, self._gateway.exchanges(), selection)
        return _json(self._common(snapshot) | {"frames": latest})

    async def _warnings(self, _: Request) -> Response:
        return _json(self._common(await self._snapshot()) | {"warnings": self._recent.latest()})

    async def _snapshot(self) -> Snapshot:
        return await take_snapshot(self._gateway, self._history)

    def _common(self, snapshot: Snapshot) -> dict[str, Any]:
        about = {"id": self._id, "version": __version__, "epoch": self._history.epoch}
        present = {"now": time.monotonic(), "warning_count": self._recent.count()}
        return {**about, **present, **overview(snapshot)}


def _files() -> list[Route]:
    """The static files are read once, at the start. So a request never chooses a path on the disk,
    and never waits for the disk."""
    routes = []
    for file in (resources.files(__package__) / "static").iterdir():
        if media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]):
            routes.append(_file(file.name, file.read_bytes(), media_type))
    return routes


def _file(name: str, content: bytes, media_type: str) -> Route:
    async def serve(_: Request) -> Response:
        return Response(content, media_type=media_type)

    return Route("/" if name == "index.html" else f"/{name}", serve)


def _json(content: object, status: int = 200) -> Response:
    return Response(orjson.dumps(content), status, media_type="application/json")


async def _bad_query(_: Request, error: Exception) -> Response:
    assert isinstance(error, ValidationError)
    return PlainTextResponse(
        "".join(f"{it['loc'][0]}: {it['msg']}\n" for it in error.errors()), 400
    )
