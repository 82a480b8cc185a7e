"""The released commits, installed from git history under build/. They share this environment's dependencies."""

import contextlib
import functools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

RELEASES = (
    "0375a23",
    "b0683fb",
)
FIRST, SECOND = RELEASES[:2]
COMMIT = FIRST  # where none is named
TODAY = "today"
ROOT = Path(__file__).resolve().parents[2]

_SIDES = {
    "this": re.compile(r"upgrade (this (one|shiftcast|machine)|to (use it|resume))\b"),
    "the other": re.compile(r"upgrade (the sender|the host|that shiftcast|it)\b"),
}
_CAUSES = {"this": re.compile(r"\bnewer\b"), "the other": re.compile(r"\b(older|too old)\b")}


def since(commit):
    """That release and all later ones."""
    return RELEASES[RELEASES.index(commit) :]


def both_ways(commit):
    """Today's code on either side of that release, and of each later one."""
    return [pair for each in since(commit) for pair in ((each, TODAY), (TODAY, each))]


def side_to_upgrade(message):
    """Either "this", which printed the message, or "the other". Its cause must not point the opposite way."""
    named = [side for side, words in _SIDES.items() if words.search(message)]
    assert len(named) == 1, f"no one side is named in: {message}"
    assert {side for side, words in _CAUSES.items() if words.search(message)} <= set(named), message
    return named[0]


def under(version):
    """Options that make a started command that release's, or today's."""
    if version == TODAY:
        return {}
    if not in_history(version) and not os.environ.get("CI"):
        pytest.skip(f"commit {version} is not here; run git fetch --unshallow")
    return {"env": environment(version)}


def in_history(commit=COMMIT):
    """False in a source archive or a shallow clone."""
    with contextlib.suppress(FileNotFoundError):
        asked = subprocess.run(["git", "-C", ROOT, "cat-file", "-e", commit], capture_output=True)
        return asked.returncode == 0
    return False


def environment(commit=COMMIT):
    """Variables under which `shiftcast` is the release. The first call installs it."""
    return {**os.environ, "PYTHONPATH": _search_path(commit)}


@functools.cache
def _search_path(commit):
    home = ROOT / "build" / f"release-{commit}"
    if not home.exists():
        _install(commit, home)
    path = os.pathsep.join([str(home), str(ROOT / "tests")])
    probe = [sys.executable, "-P", "-c", "import shiftcast.node; print(shiftcast.node.__file__)"]
    found = subprocess.check_output(probe, env={**os.environ, "PYTHONPATH": path}, text=True).strip()
    assert Path(found).is_relative_to(home), f"{found} hides the release"
    return path


def _install(commit, home):
    home.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=home.parent) as scratch:
        archive, target = Path(scratch, "release.tar"), Path(scratch, "target")
        subprocess.run(
            ["git", "-C", ROOT, "archive", "--prefix=shiftcast/", "-o", archive, commit], check=True
        )
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "--no-deps", "--target", target, archive], check=True)
        with contextlib.suppress(OSError):  # a test running beside this one got there first
            target.rename(home)


if __name__ == "__main__":  # COMMIT ARGUMENT...: runs Python with these arguments, under that release
    sys.exit(subprocess.run([sys.executable, "-P", *sys.argv[2:]], env=environment(sys.argv[1])).returncode)
