"""The event loop that the commands run on."""

import asyncio
import gc
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class _ThreadForEach(ThreadPoolExecutor):
    """Name look-ups, connecting to the broker and opening ports all block, so they run in threads.

    In the usual pool, a few that hang take every worker, and the process cannot end before they do.
    Here each has a thread of its own, and nobody waits for it at the end. asyncio insists on the
    base class.
    """

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()

        def work() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return future


class _Loop(asyncio.SelectorEventLoop):
    # The same clock, without the method round it. It is read a dozen times for each request.
    time = staticmethod(time.monotonic)


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`."""
    with asyncio.Runner(loop_factory=_Loop) as runner:
        runner.get_loop().set_default_executor(_ThreadForEach())
        return runner.run(main)


def keep_pauses_short() -> None:
    """So that a thread that reads a large file holds up no poll.

    After each system call the loop waits for that thread to hand over the GIL, by default for 5 ms.
    And all the new objects would set off full collections, during which no thread runs. The caller
    has to start those itself from now on.
    """
    sys.setswitchinterval(0.0005)
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 2**30)


def on_interruption(callback: Callable[[], None]) -> None:
    """In place of ending at Ctrl-C, SIGTERM or SIGHUP. What `nohup` has turned off stays off."""
    if threading.current_thread() is threading.main_thread():  # no other gets signals
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, callback)
