import asyncio

import pytest

from gateway.bus.wake_up import WakeUp


async def waiting_on(wake_up, steps):
    async def wait():
        await wake_up
        steps.append("resumed")

    task = asyncio.create_task(wait())
    await asyncio.sleep(0)
    return task


async def test_the_task_resumes_before_the_loops_next_callback():
    wake_up, steps, loop = WakeUp(), [], asyncio.get_running_loop()
    task = await waiting_on(wake_up, steps)
    for callback in (wake_up.fire, wake_up.fire, lambda: steps.append("next callback")):
        loop.call_soon(callback)
    await task
    assert steps == ["resumed", "next callback"]


async def test_a_cancelled_task_ends_though_its_reply_comes_in_the_same_turn():
    wake_up, steps, loop = WakeUp(), [], asyncio.get_running_loop()
    task = await waiting_on(wake_up, steps)
    loop.call_soon(task.cancel)
    loop.call_soon(wake_up.fire)
    with pytest.raises(asyncio.CancelledError):
        await task
    assert steps == []
