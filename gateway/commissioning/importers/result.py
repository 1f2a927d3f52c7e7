"""What an importer gives: a whole configuration, or the reason why there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gateway.commissioning import writer

#: For a tag that could be written. A device's own tags need `allow_write` only if `dangerous`.
LOCKED = {"access": "rw", "dangerous": True}


class ImportFailed(Exception):
    pass


@dataclass(frozen=True, slots=True)
class Imported:
    title: str
    buses: Mapping[str, writer.Keys]
    devices: Mapping[str, writer.DeviceText]
    #: What the user must know: variables to set, and what was left out or works differently.
    notes: Sequence[str]

    def text(self) -> str:
        parts = [
            writer.comments([self.title]) + "\ngateway: {id: plant1}",
            writer.configuration(self.buses, self.devices),
            writer.comments(["Notes from the import:", *self.notes] if self.notes else []),
        ]
        return "\n\n".join(filter(None, parts))
