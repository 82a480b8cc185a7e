import json
import os
import select
import signal
import socket
import sys

import pytest

from shiftcast.codec import kernel_name
from shiftcast.node.metadata.ticket import Ticket
from support.commands import LOOPBACK, run
from support.inprocess import random_file


def the_error(done):
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    return line


def test_version_names_the_kernel():
    assert kernel_name() in run("--version").stdout


def test_the_sender_exits_once_its_receivers_confirm(tmp_path, peers):
    original = random_file(tmp_path / "data", 3_000_000)
    sender = peers.start("send", original, "--receivers", 2)
    first = peers.start("get", sender.ticket, "-o", tmp_path / "a")
    second = run("get", "-", "-o", tmp_path / "b", *LOOPBACK, input=sender.ticket + "\n")
    assert (first.finish(), second.returncode, sender.finish()) == (0, 0, 0)
    assert second.stdout == ""
    assert "\x1b" not in second.stderr
    assert first.seen("progress")[-1]["done_bytes"] == 3_000_000
    assert first.seen("complete")[0]["paths"] == [str(tmp_path / "a" / "data")]
    for folder in "ab":
        assert os.listdir(tmp_path / folder) == ["data"]
        assert (tmp_path / folder / "data").read_bytes() == original.read_bytes()


def test_a_missing_path_is_one_line(tmp_path):
    assert "nothing-here" in the_error(run("send", tmp_path / "nothing-here", *LOOPBACK))


def test_a_damaged_ticket_is_one_line_and_an_error_event():
    ticket = str(Ticket(bytes(16), bytes(32), (("127.0.0.1", 1),)))[:-3]
    assert "ticket" in the_error(run("get", ticket, *LOOPBACK))
    assert json.loads(run("get", ticket, "--json", *LOOPBACK).stdout)["event"] == "error"


def test_an_unreachable_sender_is_one_line(tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        ticket = Ticket(bytes(16), bytes(32), (reserved.getsockname(),))
        line = the_error(run("get", ticket, "-o", tmp_path, *LOOPBACK))
    assert "cannot reach the sender" in line
    assert "refused" in line


def test_a_port_in_use_is_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"{address}: address already in use" in the_error(run("send", tmp_path, "--listen", address))


@pytest.mark.parametrize(
    "arguments",
    [
        ["send", ".", "--upload-limit", "fast\x1b[2J", *LOOPBACK],
        ["send", ".", "--receivers", "0", *LOOPBACK],
        ["send", ".", "--live", *LOOPBACK],
        ["send", ".", "--listen", "127.0.0.1:99999"],
        ["swarm", "--peers", "0"],
        ["swarm", "--topology", "regular:3", "--peers", "4"],
    ],
)
def test_misuse_exits_2(arguments):
    done = run(*arguments)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert "\x1b" not in done.stderr


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_stops_an_unfinished_sender_quietly(tmp_path, peers, stop, code):
    sender = peers.start("send", random_file(tmp_path / "data", 10), "--receivers", 1)
    sender.wait_for("progress")
    sender.process.send_signal(stop)
    assert sender.finish() == code
    assert sender.process.stderr.read() == b""


SIGNALS_AGAIN = """
import os, signal, time
from concurrent.futures import ThreadPoolExecutor

def shutdown(executor, *arguments, shut=ThreadPoolExecutor.shutdown, **keywords):
    if executor._thread_name_prefix == "asyncio" and not executor._shutdown:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.1)
    shut(executor, *arguments, **keywords)

ThreadPoolExecutor.shutdown = shutdown
"""


@pytest.mark.skipif(sys.platform == "win32", reason="a signal ends the process at once there")
def test_a_second_sigterm_while_the_threads_end_is_quiet_too(tmp_path, peers):
    (tmp_path / "sitecustomize.py").write_text(SIGNALS_AGAIN)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    sender = peers.start("send", random_file(tmp_path / "data", 10), env=environment)
    sender.wait_for("progress")
    sender.process.terminate()
    sender.finish()
    assert sender.process.stderr.read() == b""


@pytest.mark.skipif(sys.platform != "linux", reason="only there are a command's children found")
@pytest.mark.parametrize("flags", [[], ["--follow"]])
def test_sigterm_ends_all_of_a_running_hook_and_is_no_success(tmp_path, peers, flags):
    sender = peers.start("send", random_file(tmp_path / "data", 10), "--channel", tmp_path / "channel")
    hook = "sh -c 'echo began; exec sleep 100'; echo ended"
    receiver = peers.start("get", sender.ticket, "-o", tmp_path / "out", "--on-complete", hook, *flags)
    assert receiver.process.stderr.readline() == b"began\n"
    receiver.wait_for("complete")
    receiver.process.terminate()
    assert receiver.finish() == 143
    assert "cut short" in receiver.seen("warning")[0]["message"]
    assert select.select([receiver.process.stderr], [], [], 20)[0], "sleep still holds the pipe"
    assert receiver.process.stderr.read() == b""
