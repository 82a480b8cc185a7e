"""Streams over time: slow pipes, signals, and many transfers in one process."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
MANY = """
import asyncio, pathlib, sys
from shiftcast.node import Options, get, get_stream, send, send_stream

local = Options(listen="127.0.0.1:0")
async def chunks():
    yield bytes(1000)
async def stream(number):
    async with send_stream(chunks(), options=local) as sender:
        async with get_stream(sender.ticket, options=local) as received:
            assert [len(chunk) async for chunk in received] == [1000]
        await sender.wait()
async def file(number):
    async with send("data", receivers=1, options=local) as sender:
        await get(sender.ticket, str(number), options=local)
        await sender.wait()
async def main():
    for number in range(60):
        await globals()[sys.argv[1]](number)
        print(pathlib.Path("/proc/self/statm").read_text().split()[1])
asyncio.run(main())
"""


@pytest.mark.parametrize("kind", ["stream", "file"])
def test_many_small_transfers_in_one_process_take_little_memory(tmp_path, kind):
    (tmp_path / "data").write_bytes(bytes(1000))
    output = subprocess.check_output([sys.executable, "-c", MANY, kind], cwd=tmp_path, timeout=60)
    pages = list(map(int, output.split()))
    assert (max(pages) - pages[0]) * os.sysconf("SC_PAGESIZE") < 80 << 20


def test_a_slow_pipe_that_takes_longer_than_the_timeout_over_a_generation_gets_everything(peers):
    sender = peers.start("send", "--command", "head -c 2M /dev/zero", "--timeout", 3)
    reader, size = peers.start("get", sender.ticket, "-o", "-", "--timeout", 3), 0
    for _ in range(20):
        size += len(reader.process.stdout.read(32 << 10))
        time.sleep(0.25)  # the reader's pace
    assert size + len(reader.process.stdout.read()) == 2 << 20
    assert (reader.finish(), sender.finish()) == (0, 0)


def test_ctrl_c_ends_a_stage_that_outlives_its_shell(peers, tmp_path):
    command = """sh -c 'trap "" INT TERM; echo $$ >pid; echo frame; exec sleep 100' | cat"""
    sender = peers.start("send", "--live", "--command", command, cwd=tmp_path, process_group=0)
    sender.wait_for("progress", lambda event: event["done_bytes"])
    stage = Path("/proc", (tmp_path / "pid").read_text().strip(), "cmdline")
    os.killpg(sender.process.pid, signal.SIGINT)
    assert sender.finish() == 130
    assert not (stage.exists() and stage.read_bytes())
