"""What Windows, macOS and later Pythons do differently, imitated here."""

import asyncio
import contextlib
import errno
import gc
import os
import socket
import sys
from types import SimpleNamespace

import click
import pytest

from shiftcast.node import cli
from shiftcast.node.api import send as sending
from shiftcast.node.cli import params
from shiftcast.node.net.tcp import info
from shiftcast.node.net.tcp.acceptor import Acceptor
from shiftcast.node.tasks import shared
from shiftcast.node.text import reason_for


def test_on_windows_paths_are_expanded_and_patterns_to_exclude_are_not(tmp_path, monkeypatch):
    def send(paths, exclude, **_):
        sys.exit((paths, exclude))

    for name in ("a.txt", "b.txt", "secret.key"):
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(params, "sys", SimpleNamespace(platform="win32"))
    for name in ("guard_streams", "short_start_and_end"):
        monkeypatch.setattr(cli, name, contextlib.nullcontext)
    monkeypatch.setattr(sending, "send", send)
    monkeypatch.setattr(sys, "argv", ["shiftcast", "send", "*.txt", "--exclude", "*.key"])
    with pytest.raises(SystemExit) as stop:
        cli.main()
    assert stop.value.code == (("a.txt", "b.txt"), ("*.key",))


def test_a_windows_socket_error_keeps_its_own_text():
    error = OSError(errno.EINVAL, "The remote computer refused the network connection")
    error.winerror = 1225
    assert reason_for(error) == "the remote computer refused the network connection"
    assert reason_for(OSError(errno.EINVAL, "Connect call failed")) == "invalid argument"


def test_macos_gets_its_own_keepalive_option(monkeypatch):
    given = {}
    monkeypatch.setattr(info, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(socket, "TCP_KEEPALIVE", 0x1010, raising=False)
    info.configure(SimpleNamespace(setsockopt=lambda _, option, value: given.update({option: value})))
    assert given[0x1010] == info.KEEPALIVE_SECONDS


@pytest.mark.parametrize("number", [errno.ECONNRESET, errno.EMFILE])
async def test_a_failed_accept_does_not_end_the_listener(monkeypatch, number):
    loop, answered = asyncio.get_running_loop(), asyncio.Event()

    async def fail_once(_):
        monkeypatch.undo()
        raise OSError(number, os.strerror(number))

    async def answer(connection):
        connection.close()
        answered.set()

    monkeypatch.setattr(loop, "sock_accept", fail_once)
    listener = socket.create_server(("127.0.0.1", 0))
    acceptor = Acceptor(listener, answer, 10)
    with socket.create_connection(listener.getsockname()):
        await asyncio.wait_for(answered.wait(), 10)
    await acceptor.close()


async def test_shared_work_outlives_a_cancelled_waiter_and_its_failure_is_not_logged(caplog):
    work = asyncio.get_running_loop().create_future()
    waiter = asyncio.create_task(shared(work))
    await asyncio.sleep(0)
    waiter.cancel()
    await asyncio.wait([waiter])
    work.set_exception(OSError("late"))
    await asyncio.sleep(0)
    del work, waiter
    gc.collect()
    assert not caplog.records
