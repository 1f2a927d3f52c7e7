"""Checking a table's column of unit ids against the device's `unit_id`."""

from gateway.config.device_spec import DeviceSpec
from gateway.config.problems import Place
from gateway.config.tables.layout import Layout
from gateway.config.tables.numbers import integer_or_none

_TO_IGNORE = "or leave the column out of `columns`"


def check_unit_ids(title: str, layout: Layout, device: DeviceSpec, place: Place) -> None:
    cells = [row[layout.titles[title]] for row in layout.filled[title]]
    ids = {cell.text if (it := integer_or_none(cell)) is None else it for cell in cells}
    subject = f"the column {title!r}"
    if fault := next((cell.fault for cell in cells if cell.fault), None):
        place.error(f"a cell of {subject} {fault}")
    elif len(ids) > 1:
        place.error(f"{subject} names several devices; give each its own table, {_TO_IGNORE}")
    elif ids and not device.broadcast:
        listed = ids.pop()
        if isinstance(listed, str):
            place.warn(f"{subject} holds no unit id, so is ignored; a leading # silences this")
        elif device.unit_id is None and listed != 1:
            place.error(
                f"{subject} says unit {listed}, but unit 1 would be asked; "
                f"set `unit_id: {listed}` on the device, {_TO_IGNORE}"
            )
        elif device.unit_id not in (None, listed):
            place.warn(
                f"{subject} says unit {listed}, but the device's `unit_id: {device.unit_id}` "
                "counts; a leading # silences this"
            )
