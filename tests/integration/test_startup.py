"""What a command must not load, and that its short cuts change nothing else."""

import os
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from shiftcast.node.cli import agent, cli
from shiftcast.node.deferring import deferring
from support.commands import COMMAND
from support.fleet import Fleet, script

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the hosts need a POSIX shell")

NO_PUSH_NEEDS = {
    *(
        "aiohttp",
        "cryptography.x509",
        "email",
        "hashlib",
        "importlib.metadata",
        "msgspec.json",
        "numpy",
        "rich",
    ),
    *(
        "ssl",
        "zeroconf",
        "zipfile",
        "node.channel",
        "node.cli.design",
        "node.cli.swarm",
        "node.fleet.packing",
    ),
    *("node.net.multicast", "node.shell.pipelines", "node.streams", "node.web"),
    *("overlay.live.mesh", "overlay.multicast.wire"),
}
NO_HOST_NEEDS = {"node.api.send", "node.cli.push", "node.origins", "node.source.scan"}


def loaded(printed):
    """By the output of PYTHONVERBOSE, which unlike PYTHONPROFILEIMPORTTIME leaves out refused imports."""
    return set(re.findall(r"^import '(?:shiftcast\.)?([\w.]+)'", printed, re.MULTILINE))


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], text=True, timeout=60, check=False, **options)


def test_neither_end_of_a_push_loads_what_it_does_not_use(tmp_path, monkeypatch):
    fleet = Fleet(tmp_path / "fleet")
    home = fleet.add("a", login="exec 2>printed")
    monkeypatch.setenv("PYTHONVERBOSE", "1")
    pushed = fleet.push(script(tmp_path / "settings", "workers = 8"), "a:")
    assert pushed.returncode == 0
    pusher, host = loaded(pushed.stderr), loaded((home / "printed").read_text())
    assert "OpenSSL.SSL" in pusher & host
    assert not pusher & {*NO_PUSH_NEEDS, "node.api.get"}
    assert not host & {*NO_PUSH_NEEDS, *NO_HOST_NEEDS}


def test_the_logins_wait_for_none_of_the_sender():
    code = "import shiftcast.node.cli.push, shiftcast.node.cli.running, shiftcast.node.fleet.push"
    modules = loaded(python(code, env={**os.environ, "PYTHONVERBOSE": "1"}, stderr=subprocess.PIPE).stderr)
    assert "node.fleet.remote" in modules
    assert not modules & {"codec", "cryptography", "msgspec", "node.metadata", "node.session", "overlay"}


def test_an_agent_starts_without_click():
    variables = {**os.environ, "PYTHONVERBOSE": "1"}
    ended = subprocess.run(
        [*COMMAND, "agent"], input="", capture_output=True, text=True, env=variables, check=False
    )
    assert '"ready"' in ended.stdout
    assert "click" not in loaded(ended.stderr)


@pytest.mark.parametrize("flags", [[], ["--delete", "--in-place"], ["--overwrite", "--dry-run"]])
def test_plain_flags_mean_what_they_do_to_get(flags, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    words = ["--output=a=b c", *flags]
    plain, parsed = agent._read_plainly(words), agent._read_as_get(words, [])
    assert plain == {name: value for name, value in parsed.items() if value}
    assert agent._read_plainly([*words, "--timeout=5"]) is None
    os.environ["SHIFTCAST_SITE"] = "rack"
    assert agent._read_plainly(words) is None


def test_a_mistyped_command_is_told_of_one_that_is_not_loaded_yet(monkeypatch):
    monkeypatch.setattr(cli, "commands", {})
    assert CliRunner().invoke(cli, ["simulat"]).exit_code == 2
    assert "simulate" in cli.commands


def test_a_deferred_module_is_loaded_when_it_is_used(tmp_path, monkeypatch):
    (tmp_path / "costly.py").write_text("ANSWER = 42")
    monkeypatch.syspath_prepend(tmp_path)
    with deferring("costly"):
        import costly
    assert "costly" not in sys.modules
    assert costly.ANSWER == sys.modules.pop("costly").ANSWER == 42


SHORTENED = """
import atexit, dataclasses, sys, threading
from shiftcast.node.cli.startup import short_start_and_end

with short_start_and_end():
    @dataclasses.dataclass(frozen=True, slots=True)
    class Point:
        x: int

    @dataclasses.dataclass(frozen=True)
    class Named(Point):
        name: str = "a"

    try:
        Named(1).x = 2
    except dataclasses.FrozenInstanceError:
        print(Named(1), len({Point(1), Point(x=1), Point(2)}), end=" ")
    threading.Thread(target=lambda: (threading.main_thread().join(), print("thread", end=" "))).start()
    atexit.register(print, "handler", end="")
    sys.exit(3)
"""


def test_dataclasses_threads_exit_handlers_and_buffered_output_work_as_ever():
    ended = python(SHORTENED, env={**os.environ, "PYTHONUNBUFFERED": ""}, stdout=subprocess.PIPE)
    assert (ended.returncode, ended.stdout) == (3, "Named(x=1, name='a') 2 thread handler")
