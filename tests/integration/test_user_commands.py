"""`send --command`, `get --on-complete`, and streams that are saved into a folder."""

import asyncio
import os
import signal
import stat
import sys
from pathlib import Path

import pytest

from shiftcast.node import ShiftcastError
from shiftcast.node.shell.commands import output_of, run_hook
from support.inprocess import eventually, streaming
from support.trees import make


async def test_a_commands_output_replaces_a_private_file_privately(swarm, tmp_path):
    saved = make(tmp_path, {"stream": b"old"}) / "stream"
    saved.chmod(0o600)
    sender = await streaming(swarm, command="yes | head -c 4")
    await swarm.get(sender, tmp_path, overwrite=True).wait()
    await sender.wait()
    assert (saved.read_bytes(), stat.S_IMODE(saved.stat().st_mode)) == (b"y\ny\n", 0o600)
    assert os.listdir(tmp_path) == ["stream"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("echo half; exit 3", "status 3"),
        ("(echo half; exit 4) | cat", "status 4"),
        ("kill -9 $$", "signal 9"),
        ("sh -c 'echo half; kill -PIPE $$' | cat", "broken pipe"),
    ],
)
async def test_a_command_that_fails_fails_both_ends_and_replaces_nothing(swarm, tmp_path, command, cause):
    make(tmp_path, {"stream": b"old"})
    sender = await streaming(swarm, command=command)
    for peer in (swarm.get(sender, tmp_path, overwrite=True), sender):
        with pytest.raises(ShiftcastError, match=cause):
            await peer.wait()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"stream": b"old"}


async def test_a_stopped_live_recording_is_kept_beside_an_earlier_one_and_the_producer_ends(swarm, tmp_path):
    out = make(tmp_path / "out", {"stream.partial": b"earlier"})
    command = f"echo $$ >{tmp_path}/pid; while echo frame; do sleep .02; done"
    recorder = swarm.get(sender := await streaming(swarm, command=command, live=True), out)
    await recorder.wait_for("progress", lambda event: event.done_bytes > 12)
    await recorder.stop()
    await sender.stop()
    assert sorted(os.listdir(out)) == ["stream-2.partial", "stream.partial"]
    assert (out / "stream-2.partial").read_bytes().startswith(b"frame\n")
    assert recorder.seen(
        "warning", lambda event: "kept" in event.message and "stream-2.partial" in event.message
    )
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


async def test_the_hook_sees_the_mirrored_folder_and_its_failure_is_raised(swarm, tmp_path):
    sender = await swarm.send(make(tmp_path / "from/a $(b)", {"new": b"1"}))
    out = make(tmp_path / "to", {"a $(b)/old": b"0"})
    hook = f'(echo $SHIFTCAST_VERSION; ls "$SHIFTCAST_PATH") >{tmp_path}/seen; exit 7'
    with pytest.raises(ShiftcastError, match=r"--on-complete command exited with status 7.*in place"):
        await swarm.get(sender, out, delete=True, on_complete=hook).wait()
    assert (tmp_path / "seen").read_text() == "1\nnew\n"


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="processes are found in /proc")
STUBBORN = """sh -c 'trap "" TERM PIPE; echo $$ >pid; exec sleep 100'"""
STARTED = "until [ -s pid ]; do sleep .01; done"


@pytest.fixture
def stubborn(tmp_path, monkeypatch):
    """Tells whether the process that STUBBORN starts is running."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("shiftcast.node.shell.process.GRACE_SECONDS", 0.05)
    monkeypatch.setattr("shiftcast.node.shell.commands.EXIT_CHECK_SECONDS", 0.02)

    def is_running():
        try:
            return b"sleep" in Path("/proc", (tmp_path / "pid").read_text().strip(), "cmdline").read_bytes()
        except OSError:
            return False

    yield is_running
    if is_running():
        os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)


@linux_only
@pytest.mark.parametrize(
    "command", [f"{STUBBORN} | cat", f"({STUBBORN} &); sleep 100", f"env -i {STUBBORN}; :"]
)
async def test_a_stage_that_ignores_sigterm_ends_with_the_sender(swarm, stubborn, command):
    sender = await streaming(swarm, command=command, live=True)
    await eventually(stubborn)
    await sender.stop()
    await eventually(lambda: not stubborn())


@linux_only
async def test_what_a_producer_leaves_behind_ends_too_but_may_first_finish(stubborn, monkeypatch):
    monkeypatch.setattr("shiftcast.node.shell.process.GRACE_SECONDS", 0.3)
    command = f"{STUBBORN} >&- & {STARTED}; echo all | tee >(exec >copy; sleep .02; cat)"
    assert [chunk async for chunk in output_of(command)] == [b"all\n"]
    await eventually(lambda: not stubborn())
    assert Path("copy").read_text() == "all\n"


@linux_only
async def test_a_failure_is_not_hidden_by_a_process_that_keeps_the_output_open(stubborn):
    with pytest.raises(ShiftcastError, match="status 3"):
        await asyncio.wait_for(anext(output_of(f"{STUBBORN} & {STARTED}; exit 3")), 30)
    await eventually(lambda: not stubborn())


@pytest.mark.parametrize("turns", range(1, 6))
async def test_a_command_can_be_cancelled_while_it_starts(turns):
    reading = asyncio.ensure_future(anext(output_of("sleep 100")))
    for _ in range(turns):
        await asyncio.sleep(0)
    reading.cancel()
    await eventually(reading.cancelled)


@linux_only
async def test_a_hook_that_is_cut_short_leaves_no_process(stubborn, tmp_path):
    hook = asyncio.create_task(run_hook(f"{STUBBORN} | cat", [tmp_path]))
    await eventually(stubborn)
    hook.cancel()
    await eventually(lambda: hook.cancelled() and not stubborn())


@linux_only
async def test_a_hook_may_start_a_server(stubborn, tmp_path):
    await run_hook(f"{STUBBORN} & {STARTED}", [tmp_path])
    await eventually(stubborn)
