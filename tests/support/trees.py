"""Trees on disk, and whole transfers of them through the command line."""

import ctypes
import itertools
import os
import signal
import stat
import sys
import textwrap
from random import Random

import pytest

from support.commands import LOOPBACK, run


def noise(size, seed=0):
    return Random(seed).randbytes(size)


def make(root, files):
    """Bytes make a file, a string a link, and None a folder."""
    for name, value in files.items():
        path = root / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if value is None:
            path.mkdir(exist_ok=True)
        elif isinstance(value, str):
            path.symlink_to(value)
        else:
            path.write_bytes(value)
    return root


def sparse_file(path, size, pieces):
    with path.open("wb") as file:
        for offset, data in pieces.items():
            os.pwrite(file.fileno(), data, offset)
        file.truncate(size)
    return path


def snapshot(root):
    """For each path below `root`: the bytes and exec bit, or the link's target; and the mtime."""
    found = {}
    for folder, folders, files in os.walk(root):
        for path in (os.path.join(folder, name) for name in folders + files):
            status = os.lstat(path)
            content = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
            if stat.S_ISREG(status.st_mode):
                with open(path, "rb") as file:
                    content = file.read(), bool(status.st_mode & stat.S_IXUSR)
            found[os.path.relpath(path, root)] = content, status.st_mtime_ns
    return found


def fetch(peers, sender, out, *flags, **options):
    """A `get` that must succeed. Returns the payload that it needed; a busy machine adds repeats, which vary."""
    receiver = peers.start("get", sender.ticket, "-o", out, *flags, **options)
    assert receiver.finish() == 0, receiver.seen("error")
    traffic = receiver.seen("complete")[0]["traffic"]
    useful = 1 - traffic["useless_packets"] / max(1, traffic["received_packets"])
    return round((traffic["source_bytes"] + traffic["peer_bytes"]) * useful)


def refusal(*arguments, **options):
    """The one line of a command that must fail."""
    done = run(*arguments, *LOOPBACK, **options)
    lines = [line for line in done.stderr.splitlines() if not line.startswith(("waiting ", "hashing: "))]
    assert (done.returncode, done.stdout, len(lines)) == (1, "", 1), done.stderr
    assert lines[0].isprintable()
    assert "; " in lines[0], "the cause is followed by what to do"
    return lines[0]


def with_prelude(folder, code):
    """An environment whose interpreters run `code` first, to stand in for a disk that behaves differently."""
    make(folder, {"sitecustomize.py": textwrap.dedent(code).encode()})
    return {**os.environ, "PYTHONPATH": str(folder)}


def bound_by_permissions():
    """Options for a child that file modes apply to, even under root."""
    if os.geteuid():
        return {}
    if sys.platform != "linux":
        pytest.skip("root ignores file modes here")
    prctl = ctypes.CDLL(None).prctl

    def drop():
        for capability in (1, 2):  # DAC_OVERRIDE, DAC_READ_SEARCH
            prctl(24, capability, 0, 0, 0)  # PR_CAPBSET_DROP

    return {"preexec_fn": drop}


def killed_at(step, action):
    """Run `action` in a child that is killed just before its `step`th change to the disk."""
    child = os.fork()
    if child:
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return status != 0
    steps = itertools.count()

    def fatal(call):
        def counted(*arguments, **options):
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return call(*arguments, **options)

        return counted

    try:
        for name in (
            "replace",
            "rename",
            "link",
            "unlink",
            "rmdir",
            "mkdir",
            "symlink",
            "utime",
            "chmod",
            "write",
        ):
            setattr(os, name, fatal(getattr(os, name)))
        action()
        os._exit(0)
    finally:
        os._exit(1)


def prose(size, seed=0):
    """Text that compresses to about a third."""
    rng = Random(seed)
    words = [rng.randbytes(rng.randint(1, 5)).hex().encode() for _ in range(300)]
    return b" ".join(rng.choices(words, k=size // 5))[:size].ljust(size)


def floats(size, width=2, seed=0):
    """BF16 or FP32, spread as trained weights are."""
    import numpy as np

    values = np.random.default_rng(seed).normal(0, 0.02, size // width).astype("<f4")
    return (values if width == 4 else values.view("<u2")[1::2]).tobytes()
