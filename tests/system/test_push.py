"""`push` against the real sshd, in network namespaces."""

import asyncio
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from support.commands import COMMAND, LOOPBACK, PATIENCE
from support.fleet import Fleet, bare_python, same, script
from support.inprocess import eventually, random_file
from support.namespaces import isolated
from support.sshd import SshFleet

SIZE = 8_000_000
DEAD_DISK = "import os, time\nos.fsync = lambda _: time.sleep(100)"


@pytest.fixture
def fleet(tmp_path):
    with isolated("sshd", "ssh", "nft") as network:
        yield SshFleet(network, tmp_path)


@pytest.fixture
def source(tmp_path):
    (tmp_path / "model").mkdir()
    random_file(tmp_path / "model/weights", SIZE)
    return tmp_path / "model"


@pytest.fixture
def push(fleet, peers, source):
    return lambda pusher, *arguments: pusher.shiftcast(
        peers, "push", source, *arguments, env=fleet.environment
    )


def test_bad_hosts_are_each_named_while_the_others_finish(fleet, push, source):
    pusher = fleet.network.host("10.0.0.1")
    fleet.network.plug(pusher, "fd00::1")
    fleet.add("good", "10.0.0.2", "RequestTTY force", "RemoteCommand false")
    fleet.add("six", "fd00::2")
    fleet.add("locked", "10.0.0.3", knows_key=False)  # so it would ask for a password
    fleet.add("full", "10.0.0.4", disk="1m")
    fleet.add("bare", "10.0.0.5", shiftcast=False)
    fleet.name("dead", "10.0.0.6")
    running = push(pusher, "dead,locked,full,bare,good,root@[fd00::2]:data")
    assert running.finish() == 1
    result = running.wait_for("pushed")
    assert result["verified"] == ["good", "root@fd00::2"]
    assert all(same(source, fleet.folder / name / "data/model") for name in ("good", "six"))
    causes = {"dead": "No route to host", "locked": "Permission denied", "full": "space", "bare": "--install"}
    printed = running.process.stderr.read().decode().splitlines()
    assert printed[0] == "shiftcast: 4 of 6 hosts failed:"
    for line, (host, cause) in zip(printed[1:], causes.items(), strict=True):
        assert line == f"  {host}: {result['failed'][host]}" and cause in line
    assert not fleet.processes()


def test_install_needs_only_python_and_happens_once(fleet, push, source):
    pusher = fleet.network.host("10.0.0.1")
    fleet.add("fresh", "10.0.0.2", shiftcast=False, python=bare_python())
    fleet.add("empty", "10.0.0.3", shiftcast=False)
    first = push(pusher, "fresh,empty:one", "--install")
    assert "no Python 3.11" in first.wait_for("pushed")["failed"]["empty"]
    assert first.seen("host_progress", lambda event: event["state"] == "installing") and not first.seen(
        "warning"
    )
    for folder, flags in (("two", ["--install"]), ("three", [])):
        again = push(pusher, f"fresh:{folder}", *flags)
        assert again.finish() == 0
        assert not again.seen("host_progress", lambda event: event["state"] == "installing")
    assert all(same(source, fleet.folder / "fresh" / each / "model") for each in ("one", "two", "three"))


@pytest.mark.parametrize("way", ["behind NAT", "through a jump host"])
def test_a_pusher_that_cannot_be_dialled_sends_about_one_copy(fleet, push, source, way):
    if way == "behind NAT":
        pusher, settings = fleet.network.behind_nat("10.0.0.1", "10.0.1"), []
    else:
        pusher, settings = fleet.network.host("10.0.1.2"), ["ProxyJump gate"]
        fleet.network.plug(fleet.add("gate", "10.0.1.1"), "10.0.0.1")
    for number in (1, 2, 3):
        fleet.add(f"n{number}", f"10.0.0.1{number}", *settings)
    pusher.ip("route replace default via 10.0.1.1")
    running = push(pusher, "n[1-3]:", "--upload-limit", "4MB")
    assert running.finish() == 0
    assert all(same(source, fleet.folder / f"n{number}/model") for number in (1, 2, 3))
    assert running.wait_for("pushed")["traffic"]["uploaded_bytes"] < 1.5 * SIZE


def test_multicast_is_passed_on_to_the_sender(fleet, push, source):
    pusher = fleet.network.host("10.0.0.1")
    fleet.add("a", "10.0.0.2")
    running = push(pusher, "a:", "--multicast", "--upload-limit", "8MB")
    assert running.finish() == 0 and same(source, fleet.folder / "a/model")
    assert running.wait_for("pushed")["traffic"]["multicast_bytes"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_push_leaves_no_process_and_a_rerun_resumes(fleet, peers, push, source, number):
    pusher = fleet.network.host("10.0.0.1")
    fleet.add("a", "10.0.0.2")
    first = push(pusher, "a:", "--upload-limit", "2MB")
    done = first.wait_for("host_progress", lambda event: event["done_bytes"])["done_bytes"]
    assert fleet.processes() and "shiftcast1" not in "".join(fleet.processes())
    first.process.send_signal(number)
    assert first.finish() == (130 if number == signal.SIGINT else -number)
    asyncio.run(eventually(lambda: not fleet.processes()))
    second = push(pusher, "a:")
    assert second.finish() == 0 and same(source, fleet.folder / "a/model")
    assert second.wait_for("host_done")["fetched_bytes"] <= SIZE - done
    assert not list((fleet.folder / "a").glob(".shiftcast*"))


def test_a_frozen_host_is_given_up_and_another_takes_over_its_shared_folder(source, tmp_path):
    fleet, shared = Fleet(tmp_path / "hosts"), tmp_path / "shared"
    fleet.add("frozen", login="export SHIFTCAST_ON_COMPLETE='touch frozen; kill -STOP $PPID'")
    fleet.add("next", login="until [ -e ../frozen/frozen ]; do sleep 0.05; done")
    result = fleet.push(source, f"frozen,next:{shared}", "--timeout", "6")
    assert result.returncode == 1 and "  frozen: nothing has been heard from it for 6 s" in result.stderr
    assert f"next: {shared}/model (nothing to fetch" in result.stderr
    asyncio.run(eventually(lambda: not fleet.processes()))  # it is woken by the end of its login


@pytest.mark.parametrize(
    "route", ["ProxyJump gate", "ProxyJump root@outer:22,gate", "ProxyCommand {ssh} -W %h:%p gate"]
)
def test_a_host_that_fails_cuts_no_other_off_at_a_jump_host(fleet, push, route, tmp_path_factory):
    pusher, route = fleet.network.host("10.0.0.1"), route.format(ssh=fleet.folder / "client/ssh")
    sharing = "ControlMaster auto", f"ControlPath {tmp_path_factory.mktemp('s')}/%h"
    fleet.add("gate", "10.0.0.2", *sharing)
    fleet.add("outer", "10.0.0.5", *sharing)
    fleet.add("bad", "10.0.0.3", route)
    fleet.add("good", "10.0.0.4", route)
    script(fleet.folder / "bad/bin/shiftcast", "#!/bin/sh\nuntil [ -e ../good/began ]; do sleep 0.05; done")
    hook = "touch began; until [ -e go ]; do sleep 0.05; done"
    running = push(pusher, "bad,good:", "--logins", "1", "--on-complete", hook)
    assert running.wait_for("host_failed")["host"] == "bad"
    (fleet.folder / "good/go").touch()
    assert running.wait_for("pushed")["verified"] == ["good"]


def test_a_hung_disk_and_a_hung_hook_are_given_up(tmp_path):
    fleet = Fleet(tmp_path / "hosts")
    script(tmp_path / "dead/sitecustomize.py", DEAD_DISK)
    fleet.add("disk", login=f"export PYTHONPATH={tmp_path}/dead")
    fleet.add("hook", login="export SHIFTCAST_ON_COMPLETE='echo reloading; sleep 1000'")
    fleet.add("well")
    result = fleet.push(random_file(tmp_path / "small", 1000), "disk,hook,well:", "--timeout", "5")
    assert result.returncode == 1 and "2 of 3 hosts failed" in result.stderr
    assert "  disk: no progress for 5 s (waiting for the disk" in result.stderr
    assert "  hook: no progress for 5 s (running its hook)" in result.stderr
    assert result.stderr.endswith("    | reloading\n")
    asyncio.run(eventually(lambda: not fleet.processes()))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_ctrl_c_ends_the_wait_for_a_list_of_hosts(source, tmp_path):
    os.mkfifo(hosts := tmp_path / "hosts")
    command = [*COMMAND, "push", source, ":", "--hosts", hosts, "--rsh", "false", *LOOPBACK]
    with subprocess.Popen(command) as pusher, hosts.open("w"):
        # Python holds a signal that comes just before a blocking read until that read returns.
        status = Path(f"/proc/{pusher.pid}/status")
        asyncio.run(eventually(lambda: "(sleeping)" in status.read_text()))
        pusher.send_signal(signal.SIGINT)
        assert pusher.wait(PATIENCE) == 130


def test_an_agent_whose_disk_hangs_ends_with_its_login(fleet, push):
    """No signal from the pusher passes sshd."""
    fleet.add("a", "10.0.0.2")
    script(fleet.folder / "dead/sitecustomize.py", DEAD_DISK)
    script(
        fleet.folder / "a/bin/shiftcast",
        f'#!/bin/sh\nPYTHONPATH={fleet.folder}/dead exec {shlex.join(COMMAND)} "$@"',
    )
    running = push(fleet.network.host("10.0.0.1"), "a:")
    running.wait_for("host_progress", lambda event: "disk" in event["state"])
    running.process.send_signal(signal.SIGINT)
    assert running.finish() == 130
    asyncio.run(eventually(lambda: not fleet.processes()))
