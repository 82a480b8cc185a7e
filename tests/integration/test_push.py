"""`push` through a remote shell that stays on this machine. tests/system has it over sshd."""

import asyncio
import inspect
import io
import os
import re
import shutil
import socket
import sys
import zipfile

import pytest
from click.testing import CliRunner

from shiftcast.node import PushError, ShiftcastError, events, push
from shiftcast.node.cli import cli
from shiftcast.node.cli.agent import _get_arguments
from shiftcast.node.cli.display.fleet import FleetConsole
from shiftcast.node.fleet import job, packing, remote, ssh_session, watchdog
from shiftcast.node.fleet.agent import Agent
from shiftcast.node.fleet.own_files import own_files
from shiftcast.node.fleet.sharing import fingerprint
from shiftcast.node.options import Options
from support.fleet import DONE, READY, Fleet, same, says, script
from support.inprocess import eventually, local, random_file
from support.trees import make, snapshot

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the hosts need a POSIX shell")
SIZE = 2_000_000


@pytest.fixture
def fleet(tmp_path, monkeypatch):
    monkeypatch.setattr(ssh_session, "REAP_SECONDS", 0.05)  # a container's init may take seconds
    return Fleet(tmp_path / "hosts")


@pytest.fixture
def source(tmp_path):
    (tmp_path / "model/sub").mkdir(parents=True)
    random_file(tmp_path / "model/sub/weights", SIZE)
    return tmp_path / "model"


async def test_good_hosts_finish_and_each_bad_one_is_named_with_its_cause(swarm, fleet, source):
    folder = 'it\'s $(b); `a` "b"\n\udcff'
    fleet.add("me@good", login="printf 'Welcome {'")
    fleet.add("bare", shiftcast=False)
    old = "#!/bin/sh\necho \"Error: No such command 'agent'.\" >&2; exit 2"
    script(fleet.add("old") / "bin/shiftcast", old)
    script(fleet.add("taken") / folder / "model/sub/weights", "mine")
    typed = folder.replace("$", "$$")
    pusher = swarm.add(push, source, f"bare,old,taken,dead:{typed}", hosts=["me@good"], rsh=fleet.rsh)
    with pytest.raises(PushError, match="4 of 5 hosts failed") as raised:
        await pusher.wait()
    copy, failed = fleet.folder / "me@good" / folder / "model", raised.value.failed
    assert raised.value.verified == {"me@good": (str(copy),)}
    assert same(source, copy) and os.listdir(copy.parent) == ["model"]
    assert "no shiftcast" in failed["bare"] and "--install" in failed["bare"]
    assert "too old" in failed["old"] and "--install" in failed["old"]
    assert "--overwrite" in failed["taken"]
    assert failed["dead"] == "cannot log in: rsh: dead: no such host"
    assert pusher.events[-1].failed == failed
    assert "shiftcast1" not in repr(pusher.events)
    assert not fleet.processes()


async def test_hosts_that_share_a_folder_fetch_one_copy_and_each_runs_the_hook(
    swarm, fleet, source, tmp_path
):
    fleet.add("n1", "n2")
    script(tmp_path / "shared/model/stale", "")
    random_file(source / "secret.key", 10)
    keywords = dict(delete=True, exclude=["*.key"], on_complete='echo "$SHIFTCAST_PATH" > ran')
    await (pusher := swarm.add(push, source, f"n[1-2]:{tmp_path}/shared", rsh=fleet.rsh, **keywords)).wait()
    first, second = pusher.seen("host_done")
    assert (first.fetched_bytes, second.fetched_bytes, second.shared_with) == (SIZE, 0, first.host)
    assert pusher.events[-1].traffic.uploaded_bytes < 1.2 * SIZE
    assert (os.listdir(tmp_path / "shared"), os.listdir(tmp_path / "shared/model")) == (["model"], ["sub"])
    assert {(fleet.folder / name / "ran").read_text() for name in ("n1", "n2")} == {
        f"{tmp_path}/shared/model\n"
    }


def test_an_equal_copy_does_not_pass_for_the_same_files(source):
    before, weights = fingerprint(source.parent, ["model"]), source / "sub/weights"
    assert before == fingerprint(source.parent, ["model"]) != ""
    random_file(source.parent / "twin", SIZE).replace(weights)
    assert fingerprint(source.parent, ["model"]) != before
    assert fingerprint(source.parent, ["absent"]) == ""


async def test_a_host_that_cannot_dial_the_pusher_is_dialled_or_else_tunnelled(fleet, source, monkeypatch):
    """Each end that cannot be dialled advertises a port that refuses."""
    carried = {}
    send_data = remote.HostSession._send_data

    async def count(self, number, data):
        carried[self.name] = carried.get(self.name, 0) + len(data)
        await send_data(self, number, data)

    monkeypatch.setattr(remote.HostSession, "_send_data", count)
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{refusing.getsockname()[1]}"
        fleet.add("open")
        fleet.add("walled", login=f"export SHIFTCAST_ADVERTISE={nowhere}")
        options = local(advertise=(nowhere,))
        await asyncio.gather(
            *(push(source, f"{name}:", rsh=fleet.rsh, options=options) for name in ("open", "walled"))
        )
    assert all(same(source, fleet.folder / name / "model") for name in ("open", "walled"))
    assert carried["open"] < SIZE / 10 and SIZE < carried["walled"] < 1.2 * SIZE


async def test_logins_are_bounded_in_number_and_time(swarm, fleet, source, monkeypatch):
    monkeypatch.setattr(remote, "LOGIN_SECONDS", 0.5)
    monkeypatch.setattr(job, "SLOW_LOGIN_SECONDS", 0.01)
    fleet.add("a", "b", "c", login="sleep 100")
    pusher = swarm.add(push, source, "a,b,c:", rsh=fleet.rsh, logins=2)
    with pytest.raises(PushError) as raised:
        await pusher.wait()
    assert all("no login within 0.5 s" in reason for reason in raised.value.failed.values())
    steps = [event.event for event in pusher.events if event.event.startswith("host_")]
    assert steps[:3] == ["host_progress", "host_progress", "host_failed"]
    assert not fleet.processes()


async def test_a_missing_source_fails_the_push_and_touches_no_host(fleet, tmp_path):
    home = fleet.add("a", shiftcast=False)
    with pytest.raises(ShiftcastError, match="absent") as raised:
        await push(tmp_path / "absent", "a:new", rsh=fleet.rsh, options=local())
    assert not isinstance(raised.value, PushError) and not (home / "new").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("f :/d", "name the hosts"),
        ("f g", "is not HOSTS:DIR"),
        ("- a:", "for a stream"),
        ("f :/d --hosts absent", "cannot read the hosts in absent"),
        ("f a: --slurm --rsh x", "does not go with --rsh"),
        ("f a: --install --program x", "does not go with a program"),
        ("f a: --logins 0", "1 or more"),
        ("f a: --get-args=--no-such-flag", "get has no option --no-such-flag; see shiftcast get --help"),
        ("f a: --get-args=--exclude=x", "get has no option --exclude; give it to push itself"),
    ],
)
def test_misuse_is_refused_before_any_login(words, cause):
    result = CliRunner().invoke(cli, ["push", *words.split()], env={"PATH": ""})
    assert (result.exit_code, cause in result.output) == (2, True)


def test_a_compressed_push_reports_the_content_and_the_bytes_moved(tmp_path):
    (fleet := Fleet(tmp_path / "fleet")).add("a")
    (source := tmp_path / "text").write_bytes(b"again and " * 20_000)
    said = fleet.push(source, "a:").stderr
    assert re.search(
        r"fetched 200\.0 kB as [\d.]+ k?B, .*\n200\.0 kB verified .* sent [\d.]+ k?B, compressed", said
    )


def test_each_option_of_send_and_get_is_shared_with_push_or_known_to_make_no_sense():
    send, get, pushed = (
        {each.name: each for each in cli.get_command(None, name).params} for name in ("send", "get", "push")
    )
    streams, lasting = {"command", "live"}, {"seed", "follow", "channel", "watch"}
    implied = {"words", "output", "receivers", "leave_early", "hide_ticket"}
    assert (send.keys() | get.keys()) - pushed.keys() == streams | lasting | implied
    assert pushed["delete"] is get["delete"] and pushed["exclude"] is send["exclude"]
    keywords = {*inspect.signature(push).parameters, *vars(Options())}
    assert {name for name in pushed if not name.startswith("multicast_")} - keywords == {
        "as_json",
        "no_coding",
        "no_compress",
    }


async def test_an_older_version_on_the_host_is_reused_and_a_failed_hook_fails_its_host(fleet, source):
    shutil.copytree(source, fleet.add("a") / "old")
    log, keywords = (
        [],
        dict(reuse="~/old", on_complete=f"printf ' %s\\n' {' '.join(map(str, range(1, 31)))}; exit 3"),
    )
    with pytest.raises(PushError, match=r"a: .*status 3") as raised:
        await push(source, "a:", rsh=fleet.rsh, options=local(), on_event=log.append, **keywords)
    assert not raised.value.verified and same(source, fleet.folder / "a/model")
    assert log[-1].traffic.uploaded_bytes == 0
    assert raised.value.failed["a"].splitlines()[1:] == [f"    |  {number}" for number in range(11, 31)]


async def test_cancelling_ends_a_hook_and_all_that_it_started(fleet, source):
    home = fleet.add("a")
    hook = "sleep 100 & touch began; sleep 100"
    pushing = asyncio.create_task(push(source, "a:", rsh=fleet.rsh, options=local(), on_complete=hook))
    await eventually((home / "began").exists)
    pushing.cancel()
    await asyncio.wait([pushing])
    await eventually(lambda: not fleet.processes())


async def test_an_agent_whose_pusher_falls_silent_ends(monkeypatch):
    async def silence():
        yield await asyncio.Future()

    monkeypatch.setattr(remote.protocol, "SILENCE_SECONDS", 0.01)
    with pytest.raises(ShiftcastError, match="nothing was heard from the pusher"):
        await Agent(dict, lambda _: None).serve(silence())


async def test_a_stray_word_among_the_options_of_get_is_refused(fleet, source):
    home = fleet.add("a")
    with pytest.raises(PushError, match="/big is none"):
        await push(source, "a:", rsh=fleet.rsh, options=local(), get_args=["--overwrite", "/big"])
    assert not (home / "model").exists()


async def test_a_mirror_is_previewed_limited_and_counted_and_keeps_what_is_excluded(swarm, fleet, source):
    copy = make(fleet.add("a") / "srv/model", {"uploads/photo": b"mine", "stale": b""})

    def pushing(**flags):
        return swarm.add(push, source, "a:srv", rsh=fleet.rsh, delete=True, exclude=["uploads/"], **flags)

    before = snapshot(copy.parent)
    assert await (previewer := pushing(dry_run=True)).wait() == {}
    assert ("a", "remove", "model/stale") in [
        (each.host, each.action, each.path) for each in previewer.seen("planned")
    ]
    assert snapshot(copy.parent) == before
    with pytest.raises(PushError, match="--max-delete is 0"):
        await pushing(max_delete=0).wait()
    await (pusher := pushing()).wait()
    assert pusher.seen("host_done")[0].removed_files == pusher.seen("pushed")[0].removed_files == 1
    assert sorted(os.listdir(copy)) == ["sub", "uploads"]


async def test_each_host_expands_the_variables_of_the_target_and_refuses_an_unset_or_empty_one(fleet, source):
    home = fleet.add("set", login="export PLACE='my $place'")
    fleet.add("empty", login="export PLACE=")
    with pytest.raises(PushError) as raised:
        await push(source, "set,empty:a/${PLACE}/$$x", rsh=fleet.rsh, options=local())
    assert same(source, home / "a/my $place/$x/model")
    assert "$PLACE, which is empty" in raised.value.failed["empty"]
    assert not (fleet.folder / "empty/a").exists()
    with pytest.raises(ShiftcastError, match="NOWHERE, which is not set"):
        _get_arguments(["--output=$NOWHERE/x"], [])


def test_only_an_option_that_the_pushers_get_has_calls_for_an_upgrade():
    with pytest.raises(ShiftcastError, match=r"no option --later; check get-args$"):
        _get_arguments(["--later"], ["--output"])
    with pytest.raises(ShiftcastError, match="no option --later; upgrade the host"):
        _get_arguments(["--later"], ["--later"])


async def test_a_skipped_path_is_named_once(swarm, fleet, source):
    os.mkfifo(source / "pipe")
    fleet.add("a")
    await (pusher := swarm.add(push, source, "a:", rsh=fleet.rsh)).wait()
    (warning,) = pusher.seen("warning")
    assert "model/pipe" in warning.message


async def test_events_are_found_among_what_a_login_script_prints(swarm, fleet, source):
    noise, warning = r"printf '\033]0;{node}\377\007'", says(event="warning", message="mind \x1b the gap")
    fleet.add("a", login=f"{READY}; {noise}; {warning}; {noise}; {DONE}")
    await (pusher := swarm.add(push, source, "a:", rsh=fleet.rsh)).wait()
    assert [each.message for each in pusher.seen("warning")] == [r"a: mind \x1b the gap"]


def repeating(command, times):
    return f"for n in {' '.join('1' * times)}; do {command}; sleep 0.05; done"


def at_step(step):
    return says(event="progress", state=f"at {step}", step=step, done_bytes=1, total_bytes=1)


async def test_a_host_that_only_sends_heartbeats_is_given_up_and_one_that_works_is_not(
    fleet, source, monkeypatch
):
    monkeypatch.setattr(watchdog, "TICK_SECONDS", 0.05)
    monkeypatch.setattr(watchdog, "MARGIN_SECONDS", 0)
    monkeypatch.setattr(watchdog, "STALL_SECONDS", 0.4)
    monkeypatch.setattr(watchdog, "HOOK_SECONDS", 0.45)
    monkeypatch.setattr(ssh_session, "EXIT_SECONDS", 0)
    heartbeat, chatter = says(event="beat"), "echo here >&2"
    hung = {
        "starting": f"{says(event='login')}; {repeating(heartbeat, 99)}",
        "disk": f"{READY}; {repeating(f'{heartbeat}; {chatter}', 99)}",
        "hook": f"{READY}; {at_step('hook')}; {chatter}; {repeating(heartbeat, 99)}",
    }
    working = {
        "busy": f"{READY}; {repeating(says(event='beat', busy=True), 12)}",
        "printing": f"{READY}; {at_step('hook')}; {repeating(chatter, 12)}",
        "flushing": f"{READY}; {at_step('placing')}; {repeating(heartbeat, 12)}",
    }
    for name, lines in (hung | working).items():
        fleet.add(name, login=f"{lines}; {DONE}")
    with pytest.raises(PushError) as raised:
        await push(source, ":", hosts=[*hung, *working], rsh=fleet.rsh, options=local())
    failed = raised.value.failed
    assert (list(failed), list(raised.value.verified)) == (list(hung), list(working))
    assert failed["starting"].startswith("no progress for 0.4 s (starting)")
    assert failed["hook"].startswith("no progress for 0.45 s (at hook)") and failed["hook"].endswith("| here")


async def test_a_host_may_wait_for_as_long_as_the_sender_hashes(fleet, source, monkeypatch):
    monkeypatch.setattr(watchdog, "TICK_SECONDS", 0.05)
    monkeypatch.setattr(watchdog, "MARGIN_SECONDS", 0)
    monkeypatch.setattr(watchdog, "STALL_SECONDS", 0.2)
    monkeypatch.setattr(job.RunningSender, "is_hashing", True)
    fleet.add("a", login=f"{READY}; sleep 0.4; {DONE}")
    assert list(await push(source, "a:", rsh=fleet.rsh, options=local())) == ["a"]


async def test_a_log_names_a_host_from_which_no_event_comes(monkeypatch):
    monkeypatch.setattr("shiftcast.node.cli.display.fleet.LINE_SECONDS", 0.01)
    console, lines = FleetConsole(as_json=False), []
    console.say = lines.append
    console(events.HostProgress("gpu07", "flushing to disk", 5, 5))
    await eventually(lambda: len(lines) > 1)
    assert set(lines) == {"1 host at work: gpu07 100% (flushing to disk)"}


@pytest.mark.parametrize("keywords", [{}, {"logins": 10}])
async def test_hung_logins_hold_up_the_others_only_under_a_cap(swarm, fleet, source, monkeypatch, keywords):
    monkeypatch.setattr(job, "SLOW_LOGIN_SECONDS", 0.01)
    monkeypatch.setattr(remote, "LOGIN_SECONDS", 0.4)
    fleet.add(*(f"down{number}" for number in range(10)), login="exec sleep 100")
    fleet.add("up", login=f"{READY}; {DONE}")
    pusher = swarm.add(push, source, "down[0-9],up:", rsh=fleet.rsh, **keywords)
    with pytest.raises(PushError, match="10 of 11"):
        await pusher.wait()
    first = next(each for each in pusher.events if each.event == "host_failed" or "'up'" in repr(each))
    assert (first.host == "up") == (not keywords)


async def test_a_dropped_login_is_tried_again_and_a_refused_one_is_not(fleet, source, monkeypatch):
    monkeypatch.setattr(remote, "RETRY_SECONDS", (0, 0, 0))
    drop = "echo kex_exchange_identification: Connection closed by remote host >&2; exit 255"
    fleet.add("once", login=f"[ -e tries ] || {{ echo >>tries; {drop}; }}; {READY}; {DONE}")
    fleet.add("always", login=f"echo >>tries; {drop}")
    fleet.add("locked", login=f"echo >>tries; echo 'me@jump: Permission denied (publickey).' >&2; {drop}")
    with pytest.raises(PushError) as raised:
        await push(source, "once,always,locked:", rsh=fleet.rsh, options=local())
    assert {name: len((fleet.folder / name / "tries").read_text()) for name in raised.value.failed} == {
        "always": 4,
        "locked": 1,
    }


@pytest.mark.parametrize("turns", range(1, 6))
async def test_a_login_that_is_cancelled_at_every_turn_leaves_no_process(fleet, turns):
    home = fleet.add("a", login="sleep 100 & touch began; wait")

    async def log_in():
        async with ssh_session.SshSession().open([fleet.rsh, "a", ""], dict(os.environ)):
            await asyncio.Future()

    task = asyncio.create_task(log_in())
    for _ in range(turns):
        await asyncio.sleep(0)
    while fleet.processes() and not (home / "began").exists():
        pass  # the loop stands still, while the login gets a child
    await eventually(lambda: not task.cancel())
    await eventually(lambda: not fleet.processes())


def test_what_is_installed_holds_the_three_packages_under_their_import_names():
    names = {name for name, _ in own_files()}
    assert {f"shiftcast/{part}/__init__.py" for part in ("codec", "overlay", "node", "node/fleet")} <= names


def test_a_pusher_without_pip_supplies_the_one_that_came_with_its_python(monkeypatch):
    pytest.importorskip("ensurepip")
    monkeypatch.setattr(packing, "_installed_files", lambda _: ())
    assert "pip/__main__.py" in zipfile.ZipFile(io.BytesIO(packing.PARTS["pip"]())).namelist()


async def test_a_target_that_repeats_the_files_name_is_refused_and_no_folder_is_made(fleet, source):
    home = fleet.add("a")
    with pytest.raises(PushError, match="would become a folder"):
        await push(source / "sub/weights", "a:etc/weights", rsh=fleet.rsh, options=local())
    assert not (home / "etc").exists()


async def test_a_folder_arrives_under_the_name_that_it_is_given(fleet, source):
    home = fleet.add("a")
    pushed = await push(source, "a:srv", name="live", rsh=fleet.rsh, options=local())
    assert pushed == {"a": (str(home / "srv/live"),)}
    assert (home / "srv/live/sub/weights").read_bytes() == (source / "sub/weights").read_bytes()
