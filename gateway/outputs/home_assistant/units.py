"""What a tag measures, in Home Assistant's terms.

Home Assistant rejects an entity whose unit does not fit its device class, and each release knows
more units. So only long-standing pairs are listed, and any other unit goes without a class.
"""

import re
from typing import NamedTuple

from gateway.codec.decoding import is_whole
from gateway.codec.tag import Tag

_UNITS = {
    "apparent_power": "VA",
    "current": "A mA",
    "data_size": "B kB MB GB",
    "distance": "mm cm m km",
    "duration": "ms s min h d",
    "energy": "Wh kWh MWh MJ GJ",
    "frequency": "Hz kHz MHz",
    "illuminance": "lx",
    "irradiance": "W/m²",
    "power": "W kW",
    "pressure": "Pa hPa kPa mbar bar psi",
    "reactive_power": "var",
    "speed": "m/s km/h",
    "temperature": "°C °F",  # K mostly stands for a difference, which must not be converted
    "voltage": "V mV",
    "volume_flow_rate": "m³/h L/min",
    "weight": "g kg",
}
DEVICE_CLASSES = {unit: name for name, units in _UNITS.items() for unit in units.split()}
_SPELLINGS = {
    "degC": "°C",
    "℃": "°C",
    "degF": "°F",
    "VAr": "var",
    "VAR": "var",
    "l": "L",
    "l/min": "L/min",
    "m3": "m³",
    "m3/h": "m³/h",
    "W/m2": "W/m²",
}
# Home Assistant allows no `measurement` with these device classes.
_COUNTED_CLASSES = ("energy", "gas", "water", "volume")
_WITHOUT_MEAN = ("monetary", "date", "timestamp", "enum")
_COUNTED = re.compile(r"[kMG]?(wh|varh|vah)|[MG]J", re.IGNORECASE)


class Quantity(NamedTuple):
    unit: str | None
    device_class: str | None
    #: How long-term statistics are kept, if at all.
    state_class: str | None


def quantity(tag: Tag) -> Quantity:
    unit, device_class, state_class = _implied(tag)
    if tag.counter or (tag.device_class in _COUNTED_CLASSES and state_class != "total"):
        state_class = "total_increasing"
    elif tag.device_class in _WITHOUT_MEAN:
        state_class = None
    return Quantity(
        unit,
        effective_class(tag.device_class, device_class),
        effective_class(tag.state_class, state_class),
    )


def effective_class(given: str | None, implied: str | None = None) -> str | None:
    """The class that the tag gives, or else the implied one. `none` turns the class off."""
    return None if given == "none" else given or implied


def _implied(tag: Tag) -> Quantity:
    unit = _SPELLINGS.get(tag.unit or "", tag.unit) or None
    words = set(re.findall(r"[a-z]+", tag.name.lower()))
    # Home Assistant takes a fall of a `total_increasing` counter for a new meter.
    counter = "total" if words & {"net", "balance"} else "total_increasing"
    if unit and _COUNTED.fullmatch(unit):
        return Quantity(unit, DEVICE_CLASSES.get(unit), counter)
    if unit in ("m³", "L"):
        # A volume may be a tank's content or a meter's count. Only a count gets a class.
        medium = min(words & {"gas", "water"}, default=None)
        if unit == "m³" and medium and words & {"meter", "total"}:
            return Quantity(unit, medium, counter)
        return Quantity(unit, None, None)
    if unit in (None, "%") and words >= {"power", "factor"}:
        return Quantity(unit, "power_factor", "measurement")
    if unit == "%" and "humidity" in words:
        return Quantity(unit, "humidity", "measurement")
    if unit is None and is_whole(tag):
        return Quantity(None, None, None)  # likely a code, so an average means nothing
    return Quantity(unit, DEVICE_CLASSES.get(unit or ""), "measurement")
