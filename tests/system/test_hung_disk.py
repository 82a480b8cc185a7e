"""A disk that never answers, as under a dead file server. No thread can be stopped, so the command ends without it."""

import os
import signal

import pytest

from support.trees import noise

SITE = """
import importlib, threading
from shiftcast.node.cli import running
from shiftcast.node.session import stalls

running.STANDSTILL_SECONDS = running.LEAST_DISK_TIMEOUT = 1
stalls.MARGIN_SECONDS = 0
module = importlib.import_module("shiftcast.node.files.{}")
module.{} = lambda *_, **__: threading.Event().wait()
"""


@pytest.fixture
def hanging(tmp_path):
    """The environment of a command in which this function of `node/files` never returns."""

    def environment(function):
        (tmp_path / "sitecustomize.py").write_text(SITE.format(*function.split(".")))
        return {**os.environ, "PYTHONPATH": str(tmp_path)}

    return environment


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "f").write_bytes(noise(400_000))
    return path


@pytest.mark.parametrize("function", ["names.probe", "disk.write_all_at", "durability.flush"])
def test_a_receiver_gives_it_up_after_its_timeout(peers, hanging, source, tmp_path, function):
    ticket = peers.start("send", source).ticket
    receiver = peers.start("get", ticket, tmp_path / "out", "--timeout", 2, env=hanging(function))
    assert receiver.finish() == 1
    assert "the disk has not answered" in receiver.wait_for("error")["message"]
    assert peers.start("get", ticket, tmp_path / "out").finish() == 0
    assert (tmp_path / "out/f").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_it_is_named_and_one_signal_ends_a_sender(peers, hanging, source, stop):
    sender = peers.start("send", source, env=hanging("disk.open_file"))
    sender.wait_for("waiting", lambda event: "waiting for the disk" in event["message"])
    sender.process.send_signal(stop)
    assert sender.finish() == 128 + stop
