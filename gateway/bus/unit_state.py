"""What a line knows of one unit: which replies it may still owe, and how it usually answers."""

import math
from collections import deque
from dataclasses import dataclass

from gateway.modbus.requests import Request

_REMEMBERED_REQUESTS = 16
_REMEMBERED_REPLIES = 512
_LISTENING_MARGIN = 0.02
_LISTENING_SHARE = 0.02


@dataclass(slots=True, eq=False)
class Unanswered:
    """A request that the unit may yet answer."""

    request: Request
    #: Whether another master sent it.
    foreign: bool = False
    #: Until when its reply would do for the same request, sent again.
    fresh_until: float = -math.inf
    #: When it is known that no reply will come. Only a unit that has answered again gives a time.
    expires: float = math.inf


class UnitState:
    def __init__(self) -> None:
        #: In the order of sending, which is the order in which a device answers.
        self.unanswered: deque[Unanswered] = deque(maxlen=_REMEMBERED_REQUESTS)
        #: It is asked nothing before this time.
        self.barred_until = -math.inf
        #: Until this time, each of its replies is checked for a second one behind it.
        self.suspect_until = -math.inf
        #: The latest request that it answered, and the reply's PDU.
        self.last_request: Request | None = None
        self.last_reply = b""
        self._replies: dict[bytes, bytes] = {}  # the latest to each request
        self._replied_at = -math.inf
        self._slowest = 0.0  # of its recent transactions, in seconds
        self._listened_at = -math.inf  # when it was last left alone for long enough
        self._timeout = 0.0

    @property
    def listening_time(self) -> float:
        """How long a reply that is already on its way can be expected to take."""
        return 2 * self._slowest + _LISTENING_MARGIN

    def asked(self, timeout: float, now: float) -> None:
        self._timeout = timeout
        if now - self._replied_at > self.listening_time:
            self._listened_at = now
        for it in [it for it in self.unanswered if it.expires <= now]:
            self.unanswered.remove(it)

    def answered(self, request: Request, reply: bytes, took: float, now: float) -> None:
        if len(self._replies) >= _REMEMBERED_REPLIES:
            self._replies.clear()
        self._replies[request.pdu] = self.last_reply = reply
        self.last_request = request
        self._replied_at = now
        self._slowest = max(took, 0.9 * self._slowest)

    def listened(self, now: float) -> None:
        self._listened_at = now

    def outdate(self) -> None:
        """Something has been written, so no earlier read's reply will do any more."""
        for it in self.unanswered:
            it.fresh_until = -math.inf

    def owing(self, reply: bytes) -> list[Unanswered]:
        """The unanswered requests to which this could be the reply."""
        return [it for it in self.unanswered if it.request.fits(reply)]

    def settle(self, answered: Unanswered, now: float) -> None:
        """That request has its reply, so those before it will get none."""
        while self.unanswered.popleft() is not answered:
            pass
        if answered.expires < math.inf:
            self.wait_for_the_rest(now)

    def wait_for_the_rest(self, now: float) -> None:
        """It is answering again, so its next reply comes within a timeout or not at all."""
        for it in self.unanswered:
            it.expires = self.barred_until = now + self._timeout + _LISTENING_MARGIN

    def may_be_a_repeat(self, request: Request, reply: bytes) -> bool:
        """Whether this is news for the request, and yet the very bytes of the reply before."""
        return reply == self.last_reply and self._replies.get(request.pdu) != reply

    def is_due_for_listening(self, now: float) -> bool:
        """Replies that are one behind look right for as long as the requests keep coming. So a
        unit that is asked without a break gets one now and then."""
        overdue = (now - self._listened_at) * _LISTENING_SHARE > self.listening_time
        return overdue or now < self.suspect_until
