"""A disk that never answers, as under a dead file server. No thread can be stopped, so the command ends without it."""

import asyncio
import os
import signal

import pytest

from support.origins import WebServer
from support.trees import make, noise

SITE = """
import importlib, threading
from shiftcast.node.cli import running
from shiftcast.node.session.receiving import stalls

running.STALL_SECONDS = running.LEAST_DISK_SECONDS = 1
stalls.MARGIN_SECONDS = 0
"""
SLOW = """
import os, time
os.open = lambda *arguments, call=os.open, **more: time.sleep(0.05) or call(*arguments, **more)
"""
HUNG = """
module = importlib.import_module("shiftcast.node.{}")
module.{} = lambda *_, **__: threading.Event().wait()
"""


@pytest.fixture
def hanging(tmp_path):
    """The environment of a command in which this function of `node` never returns."""

    def environment(function):
        (tmp_path / "sitecustomize.py").write_text(SITE + HUNG.format(*function.rsplit(".", 1)))
        return {**os.environ, "PYTHONPATH": str(tmp_path)}

    return environment


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "f").write_bytes(noise(400_000))
    return path


@pytest.mark.parametrize("function", ["fs.names.probe", "fs.disk.write_all_at", "fs.durability.flush"])
def test_a_receiver_gives_it_up_after_its_timeout(peers, hanging, source, tmp_path, function):
    ticket = peers.start("send", source).ticket
    receiver = peers.start("get", ticket, tmp_path / "out", "--timeout", 2, env=hanging(function))
    assert receiver.finish() == 1
    assert "the disk has not answered" in receiver.wait_for("error")["message"]
    assert peers.start("get", ticket, tmp_path / "out").finish() == 0
    assert (tmp_path / "out/f").read_bytes() == source.read_bytes()


def test_a_disk_that_is_slow_for_each_file_is_not_given_up(peers, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SITE + SLOW)
    slow = {"env": {**os.environ, "PYTHONPATH": str(tmp_path)}}
    tree = make(tmp_path / "tree", {f"{number}": noise(100 + number) for number in range(60)})
    ticket = peers.start("send", tree).ticket
    assert peers.start("get", ticket, tmp_path / "out", "--timeout", 2, **slow).finish() == 0
    assert peers.start("send", tree, "--timeout", 1, **slow).ticket


def test_a_sender_gives_up_the_cache_of_a_url(peers, hanging, tmp_path):
    arguments = "send", "http://127.0.0.1:1/f", "--cache", tmp_path / "cache", "--timeout", 2
    sender = peers.start(*arguments, env=hanging("origins.cache.prune"))
    assert sender.finish() == 1
    assert "the disk has not answered" in sender.wait_for("error")["message"]


@pytest.mark.parametrize("function", ["fs.disk.write_at", "fs.disk.read_at"])
async def test_a_cache_is_named_while_it_is_filled_or_checked(peers, hanging, tmp_path, function):
    def send(url):
        arguments = "send", url, "--cache", tmp_path / "cache"
        if function.endswith("read_at"):  # of an earlier run's bytes
            first = peers.start(*arguments, env={**os.environ, "no_proxy": "*"})
            assert peers.start("get", first.ticket, tmp_path / "out").finish() == 0
            first.kill()
        sender = peers.start(*arguments, env={**hanging(function), "no_proxy": "*"})
        sender.wait_for("waiting", lambda event: "waiting for the disk" in event["message"])
        sender.process.send_signal(signal.SIGTERM)
        assert sender.finish() == 0

    async with WebServer() as server:
        server.files["/f"], server.ranges = noise(1 << 20), False
        await asyncio.to_thread(send, server.url + "/f")


@pytest.mark.parametrize("function", ["session.receiving.resume.load", "session.receiving.resume.save"])
def test_a_seed_gives_up_its_resume_file(peers, hanging, source, tmp_path, function):
    ticket = peers.start("send", source).ticket
    seed = peers.start("get", ticket, tmp_path / "out", "--seed", "--timeout", 2, env=hanging(function))
    assert seed.finish() == 1
    assert "the disk has not answered" in seed.wait_for("error")["message"]


def test_a_stream_gives_it_up_too(peers, hanging, tmp_path):
    ticket = peers.start("send", "--command", "echo x").ticket
    assert (
        peers.start("get", ticket, tmp_path, "--timeout", 2, env=hanging("fs.disk.open_file")).finish() == 1
    )


@pytest.mark.parametrize(
    ("stop", "function"), [(signal.SIGINT, "fs.disk.real_path"), (signal.SIGTERM, "fs.disk.open_file")]
)
def test_it_is_named_and_one_signal_ends_a_sender(peers, hanging, source, stop, function):
    sender = peers.start("send", source, env=hanging(function))
    sender.wait_for("waiting", lambda event: "waiting for the disk" in event["message"])
    sender.process.send_signal(stop)
    assert sender.finish() == 128 + stop
