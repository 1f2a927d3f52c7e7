"""Recognising a message that the broker sends again because our PUBACK was slow."""

import hashlib
from collections import OrderedDict

from gateway.mqtt.connection import Incoming

_REMEMBERED = 20_000


class Redeliveries:
    """A redelivery has the DUP flag and its first packet id (MQTT 5, 3.3.1.1 and 2.2.1). The flag
    alone is not enough, since the first try may never have left the broker."""

    def __init__(self) -> None:
        self._seen: OrderedDict[int, bytes] = OrderedDict()

    def is_new(self, message: Incoming) -> bool:
        """Also remembers it."""
        if not message.packet_id:
            return True
        content = hashlib.blake2b(message.topic.encode() + b"\0", digest_size=8)
        content.update(message.payload)
        before = self._seen.pop(message.packet_id, None)
        self._seen[message.packet_id] = digest = content.digest()
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
        return not (message.duplicate and before == digest)
