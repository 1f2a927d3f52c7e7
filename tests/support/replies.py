"""One request on a wire's state, with no port and a clock that stands still."""

import math

from gateway.bus import state_for
from gateway.modbus.errors import ModbusError
from gateway.plant import Bus, Station, TcpAddress


class Asking:
    def __init__(self, framing, request, unit=1, *, echo=False, lost=0):
        """On Modbus TCP, its id is 7. The `lost` requests before it got no reply."""
        self.state = state_for(Bus("b", TcpAddress("127.0.0.1", 1), framing, echo), -math.inf)
        if framing == "tcp":
            self.state._id = 6 - lost
        for _ in range(lost + 1):
            if self.state.deadline < math.inf:
                self.state.tick(self.state.deadline)
            self.transaction = self.state.begin(Station(unit), request, 0.0, repeatable=True)
            self.state.sent(0.0)

    def feed(self, data):
        """The reply's data, None while there is no outcome, or raises the failure."""
        self.state.receive(data, 0.0)
        return self._outcome()

    def finish(self):
        while self.transaction.outcome is None:
            self.state.tick(self.state.deadline)
        return self._outcome()

    def _outcome(self):
        if isinstance(self.transaction.outcome, ModbusError):
            raise self.transaction.outcome
        return self.transaction.outcome
