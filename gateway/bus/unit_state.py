"""What a line knows of one unit: which replies it may still owe, and how it usually answers."""

import math
from collections import deque
from dataclasses import dataclass

from gateway.modbus.requests import Request

_REMEMBERED_REQUESTS = 16
_REMEMBERED_REPLIES = 512
_LISTENING_MARGIN = 0.02
_LISTENING_SHARE = 0.02
_EARLY, _JITTER = 0.6, 0.002


@dataclass(slots=True, eq=False)
class Unanswered:
    """A request that the unit may yet answer."""

    request: Request
    #: Whether another master sent it.
    foreign: bool = False
    #: Until when its reply is recent enough to serve as the reply to a retry.
    fresh_until: float = -math.inf
    #: When to stop expecting a reply. For our own requests, it is set once the unit answers again.
    expires: float = math.inf


class UnitState:
    def __init__(self) -> None:
        #: In the order of sending, which is the order in which a device answers.
        self.unanswered: deque[Unanswered] = deque(maxlen=_REMEMBERED_REQUESTS)
        #: It is asked nothing before this time.
        self.blocked_until = -math.inf
        #: Until this time, each of its replies is checked for a second one behind it.
        self.suspect_until = -math.inf
        #: The latest request that it answered, and the reply's PDU.
        self.last_request: Request | None = None
        self.last_reply = b""
        self._replies: dict[bytes, tuple[bytes, float]] = {}  # by request, with the time taken
        self._replied_at = -math.inf
        self._slowest = 0.0  # of its recent transactions, in seconds
        self._listened_at = -math.inf  # when it was last left alone for long enough
        self.timeout = 1.0

    @property
    def listening_time(self) -> float:
        """How long a reply that is already on its way can be expected to take."""
        return 2 * self._slowest + _LISTENING_MARGIN

    def asked(self, timeout: float, now: float) -> None:
        self.timeout = timeout
        if now - self._replied_at > self.listening_time:
            self._listened_at = now
        for it in [it for it in self.unanswered if it.expires <= now]:
            self.unanswered.remove(it)

    def answered(self, request: Request, reply: bytes, took: float, now: float) -> None:
        if len(self._replies) >= _REMEMBERED_REPLIES:
            self._replies.clear()
        self._replies[request.pdu] = reply, took
        self.last_request, self.last_reply = request, reply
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

    def settle(self, owing: list[Unanswered], now: float) -> None:
        """One of these has got its reply.

        If it is ours, those that we sent before it will get none. Another master's latest request
        is preferred, or one lost reply would leave the count one too high for as long as it polls.
        """
        if theirs := [it for it in owing if it.foreign]:
            self.unanswered.remove(theirs[-1])
            return
        earlier = list(self.unanswered)[: self.unanswered.index(owing[0]) + 1]
        for it in earlier:
            if not it.foreign:
                self.unanswered.remove(it)
        if owing[0].expires < math.inf:
            self.wait_for_the_rest(now)

    def wait_for_the_rest(self, now: float) -> None:
        """It is answering again, so its next reply comes within a timeout or not at all."""
        for it in self.unanswered:
            if not it.foreign:
                it.expires = self.blocked_until = now + self.timeout + _LISTENING_MARGIN

    def may_be_too_early(self, request: Request, reply: bytes, took: float) -> bool:
        """Whether this may be an earlier request's reply.

        There are two signs. It came much sooner than usual. Or it repeats the unit's previous
        reply byte for byte, though this request last got other data.
        """
        usual_reply, usual_time = self._replies.get(request.pdu, (None, 0.0))
        return took < _EARLY * usual_time - _JITTER or self.last_reply == reply != usual_reply

    def is_due_for_listening(self, now: float) -> bool:
        """If a unit's replies run one request behind, that shows only when the requests pause.
        So a unit that is asked without a pause is given one now and then."""
        overdue = (now - self._listened_at) * _LISTENING_SHARE > self.listening_time
        return overdue or now < self.suspect_until
