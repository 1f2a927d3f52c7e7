"""Whether a read that has failed is sent again."""

from gateway.modbus.errors import ModbusError, OutOfStep


class Retries:
    def __init__(self, count: int) -> None:
        self._left = count
        self._back_in_step = False

    def spend(self, error: ModbusError) -> bool:
        """Returns whether to try again. The first reply that we passed over costs no retry."""
        if isinstance(error, OutOfStep) and not self._back_in_step:
            self._back_in_step = True
            return True
        if not (error.transient and self._left):
            return False
        self._left -= 1
        self._back_in_step = False
        return True
