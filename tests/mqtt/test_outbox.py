"""The outbox against a real spool file. The broker's part is played by whoever ends a receipt."""

import asyncio
import contextlib
import hashlib
import itertools
import os
import sqlite3
import zlib

import pytest

from gateway.mqtt import outbox as outbox_module
from gateway.mqtt.outbox import Outbox
from gateway.mqtt.spool import Spool, SpoolError
from tests.support.waiting import until


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state" / "test.spool"


@contextlib.asynccontextmanager
async def kept(path, max_size=2**24):
    outbox = Outbox("data")
    outbox.use(Spool(path, max_size))
    keeping = asyncio.create_task(outbox.run())
    try:
        yield outbox
    finally:
        outbox.close()
        await keeping


def fill(outbox, numbers, size=0):
    for n in numbers:
        outbox.put("t", b"%d " % n + os.urandom(size))


@contextlib.asynccontextmanager
async def connected(outbox, acknowledge=None):
    """Yields the numbers that are sent. Only the first `acknowledge` get their receipt."""
    sent = []

    class Outlet:
        async def room(self):
            if (room := 5 - max(0, len(sent) - acknowledge) if acknowledge else 5) <= 0:
                await asyncio.Future()
            await asyncio.sleep(0)
            return room

        def forward(self, message, on_done):
            sent.append(int(message.payload.partition(b" ")[0]))
            if acknowledge is None or len(sent) <= acknowledge:
                on_done()

    delivering = asyncio.create_task(outbox.deliver(Outlet()))
    try:
        yield sent
    finally:
        delivering.cancel()
        await asyncio.wait([delivering])


async def drain(outbox):
    async with connected(outbox) as sent:
        await until(lambda: sent and not outbox.backlog, "the backlog to drain")
    return sent


async def spooled(outbox):
    await until(
        lambda: outbox.stats()["size"] and not any(outbox._backlog.unstored()), "the spool to fill"
    )


async def test_nothing_is_written_while_the_broker_keeps_up(path):
    async with kept(path) as outbox, connected(outbox) as sent:
        for n in range(50):
            fill(outbox, [n])
            await until(lambda: not outbox.backlog)
    assert sent == list(range(50))
    assert not path.parent.exists()


async def test_a_backlog_arrives_in_order_before_newer_messages_and_its_file_goes(path):
    async with kept(path) as outbox:
        fill(outbox, range(1000))
        await spooled(outbox)
        fill(outbox, range(1000, 1010))
        assert outbox.backlog == 1010
        assert await drain(outbox) == list(range(1010))
        await until(lambda: not list(path.parent.iterdir()), "the spool to be removed")


async def test_what_was_not_acknowledged_is_sent_again_even_after_a_restart(path):
    async with kept(path) as outbox:
        fill(outbox, range(20))
        async with connected(outbox, acknowledge=3) as sent:
            await until(lambda: len(sent) == 8)
        async with connected(outbox, acknowledge=4) as sent:
            await until(lambda: len(sent) == 9)
        assert sent == list(range(3, 12))
    async with kept(path) as outbox:
        fill(outbox, [20])
        assert await drain(outbox) == list(range(7, 21))


async def test_at_its_size_the_spool_drops_the_oldest_and_counts_them(path, caplog):
    async with kept(path, max_size=200_000) as outbox:
        for batch in range(3):
            fill(outbox, range(200 * batch, 200 * batch + 200), size=500)
            await spooled(outbox)
        await until(lambda: outbox.stats()["size"] <= 200_000)
        sent = await drain(outbox)
        assert sent == list(range(outbox.stats()["dropped"], 600))
    assert 250 < len(sent) < 400
    assert caplog.text.count("`max_size`") == 1


async def test_a_corrupt_file_is_set_aside_and_spooling_goes_on(path, caplog):
    path.parent.mkdir()
    path.write_bytes(b"not a database" * 1000)
    async with kept(path) as outbox:
        fill(outbox, range(5))
    async with kept(path) as outbox:
        assert await drain(outbox) == list(range(5))
    assert (path.parent / "test.spool.damaged-1").read_bytes() == b"not a database" * 1000
    assert "is damaged" in caplog.text


@pytest.mark.parametrize("damage", [b"\xff" * 4096, b"\xff"], ids=["a page", "a byte"])
async def test_damage_within_the_file_loses_messages_but_changes_none(path, damage):
    async with kept(path) as outbox:
        fill(outbox, range(300), size=200)
    with path.open("r+b") as file:
        file.seek(4096 * 10 + (len(damage) == 1) * 4000)
        file.write(damage)
    async with kept(path) as outbox:
        fill(outbox, [300])
        sent = await drain(outbox)
        assert sent == sorted(set(sent))
        assert sent[-1] == 300
        assert outbox.stats()["dropped"] >= 301 - len(sent) > 0


async def test_a_file_from_a_newer_release_is_left_untouched(path, caplog):
    path.parent.mkdir()
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE x (y); PRAGMA user_version = 2")
    before = hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns
    async with kept(path) as outbox:
        fill(outbox, range(5))
    async with kept(path) as outbox:
        assert await drain(outbox) == list(range(5))
    assert (hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns) == before
    assert "newer release" in caplog.text


async def test_a_file_of_format_1_opens_whole(path):
    path.parent.mkdir()
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("CREATE TABLE message (id INTEGER PRIMARY KEY, body BLOB NOT NULL)")
        db.execute("PRAGMA user_version = 1")
        rows = [(n, zlib.compress(b"topic\0%d" % n)) for n in (41, 42, 45)]
        db.executemany("INSERT INTO message VALUES (?, ?)", rows)
    async with kept(path) as outbox:
        assert await drain(outbox) == [41, 42, 45]


async def test_without_a_folder_messages_wait_in_bounded_memory(path, caplog, monkeypatch):
    monkeypatch.setattr("gateway.mqtt.backlog.MAX_MEMORY", 100_000)
    path.parent.touch()  # unlike a permission, this stops root too
    async with kept(path) as outbox:
        fill(outbox, range(1000), size=800)
        await until(lambda: outbox.stats()["fault"])
        assert 50 < outbox.backlog < 125
        path.parent.unlink()
        await spooled(outbox)
        assert await drain(outbox) == list(range(outbox.stats()["dropped"], 1000))
    assert caplog.text.count("cannot be used") == 1


@pytest.mark.parametrize(
    "pragma", ["max_page_count = 1", "query_only = 1"], ids=["full", "read-only"]
)
async def test_a_spool_that_takes_no_more_still_gives_what_it_has(path, pragma):
    async with kept(path) as outbox:
        fill(outbox, range(10))
        await spooled(outbox)
        await outbox._in_thread(lambda: outbox._spool._db.execute(f"PRAGMA {pragma}").fetchall())
        fill(outbox, range(10, 50), size=2000)
        await until(lambda: outbox.stats()["fault"])
        assert await drain(outbox) == list(range(50))


async def test_a_spool_that_another_process_holds_is_taken_over_when_it_is_free(path):
    async with kept(path) as first:
        fill(first, range(3))
        await spooled(first)
        second = Outbox("data")
        second.use(Spool(path, 2**24))
        keeping = asyncio.create_task(second.run())
        await until(lambda: second.stats()["fault"] == "database is locked")
        fill(second, range(3, 6))
    await until(lambda: second.backlog == 6)
    assert await drain(second) == list(range(6))
    second.close()
    await keeping


@pytest.mark.parametrize(("failures", "expected"), [(2, [0, 1, 2, 3]), (5, [3])])
async def test_a_read_error_is_retried_and_never_deletes_the_file(
    path, monkeypatch, failures, expected
):
    def read(spool, *arguments):
        if next(reads) < failures:
            raise SpoolError("disk I/O error")
        return real_read(spool, *arguments)

    reads, real_read = itertools.count(), Spool.read
    monkeypatch.setattr(Spool, "read", read)  # no disk fails on demand
    monkeypatch.setattr(outbox_module, "_RETRY_SPOOL_AFTER", 0.01)
    async with kept(path) as outbox:
        fill(outbox, range(3))
        await spooled(outbox)
        fill(outbox, [3])
        assert await drain(outbox) == expected
        assert outbox.stats()["dropped"] == 4 - len(expected)
    assert (path.parent / "test.spool.damaged-1").exists() == (failures == 5)
