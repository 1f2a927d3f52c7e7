"""Walking a device's chain of models, with reads only."""

from dataclasses import dataclass, field

from gateway.bus import Link
from gateway.codec.field import read_request
from gateway.commissioning.contact import ask
from gateway.commissioning.importers.result import ImportFailed
from gateway.commissioning.importers.sunspec.definitions import Definition, Definitions, count_names
from gateway.modbus.errors import ModbusError
from gateway.modbus.requests import ADDRESSES
from gateway.plant import Station

_BASES = (40000, 0, 50000)
_MARKER = b"SunS"
_END = 0xFFFF
_HEADER = 2  # registers: the id and the length
_COMMON = 1
_NAME = 16  # registers, for the maker and for the product
_MAX_MODELS = 500  # a device that answers every address with a small number has no end


@dataclass(frozen=True, slots=True)
class Model:
    id: int
    #: Of its header.
    address: int
    #: The registers after the header.
    length: int
    definition: Definition | None = field(compare=False)
    #: The values of the points that say how often a group repeats.
    counts: dict[str, int] = field(compare=False, default_factory=dict)

    @property
    def header(self) -> int:
        return self.id << 16 | self.length

    @property
    def end(self) -> int:
        return self.address + _HEADER + self.length


class Chain:
    def __init__(self, link: Link, station: Station, definitions: Definitions) -> None:
        self._link = link
        self._station = station
        self._definitions = definitions
        self._who = f"unit {station.unit_id} on {link.bus.port}"

    async def walk(self) -> list[Model]:
        models: list[Model] = []
        address = await self._first_address()
        place = "after the marker"
        try:
            while model := await self._model_at(address):
                if model.id == 0:
                    raise self._broken(place, f"{address} holds 0, which is no model and no end")
                if model.end >= ADDRESSES:
                    raise self._broken(place, f"model {model.id} runs past the last address")
                if len(models) == _MAX_MODELS:
                    raise self._broken(place, f"it has no end within {_MAX_MODELS} models")
                models.append(model)
                address, place = model.end, f"after model {model.id} at {model.address}"
        except ModbusError as error:
            if error.answered and not error.transient:
                raise self._broken(place, f"reading at {address} gave {error}") from None
            raise ImportFailed(f"{self._who} stopped answering {place}: {error}") from None
        return models

    async def nameplate(self, models: list[Model]) -> str:
        """The maker and the product, if the device tells them."""
        if not models or models[0].id != _COMMON or models[0].length < 2 * _NAME:
            return ""
        start = models[0].address + _HEADER
        try:
            texts = [await self._read(at, _NAME) for at in (start, start + _NAME)]
        except ModbusError as error:
            if error.answered:
                return ""
            raise ImportFailed(f"{self._who} stopped answering in model 1: {error}") from None
        return " ".join(it.partition(b"\0")[0].decode(errors="replace") for it in texts).strip()

    async def _first_address(self) -> int:
        found, answered = [], False
        for base in _BASES:
            try:
                data = await self._read(base, len(_MARKER) // 2)
            except ModbusError as error:
                found.append(f"{base}: {error}")
                answered |= error.answered
                continue
            if data == _MARKER:
                return base + len(_MARKER) // 2
            found.append(f"{base}: 0x{data.hex().upper()}")
            answered = True
        verdict = "has no SunSpec marker" if answered else "does not answer"
        advice = "turn SunSpec on in its settings" if answered else "try `tagbridge scan`"
        raise ImportFailed(
            f"{self._who} {verdict} ({'; '.join(found)}); try another --unit, or {advice}"
        )

    async def _model_at(self, address: int) -> Model | None:
        """None at the end of the chain."""
        try:
            header = await self._read(address, min(_HEADER, ADDRESSES - address))
        except ModbusError as error:
            # Some devices end with the id alone, and refuse to read a length after it.
            if error.answered and int.from_bytes(await self._read(address, 1)) == _END:
                return None
            raise
        model_id, length = int.from_bytes(header[:2]), int.from_bytes(header[2:])
        if model_id == _END:
            return None
        model = Model(model_id, address, length, self._definitions.find(model_id))
        if model.definition:
            wanted = count_names(model.definition)
            for point in model.definition["points"]:
                if point["name"] in wanted and address < min(model.end, ADDRESSES):
                    model.counts[point["name"]] = int.from_bytes(await self._read(address, 1))
                address += point["size"]
        return model

    async def _read(self, address: int, count: int) -> bytes:
        request = read_request("holding", address, count)
        try:
            return await ask(self._link, self._station, request)
        except ModbusError as error:
            if not error.transient:
                raise
        return await ask(self._link, self._station, request)

    def _broken(self, place: str, cause: str) -> ImportFailed:
        return ImportFailed(f"{self._who} has a broken model chain {place}: {cause}")
