"""A seeded tree changes at random, and its receiver is killed at random changes to the disk."""

import os
import shutil
import stat
import time
from random import Random

import pytest

from support.commands import PATIENCE
from support.trees import make, with_prelude

ROUNDS = 6
CHANGES = [
    *("file", "folder", "link", "hard", "copy", "rename"),
    *("edit", "append", "chmod", "touch", "remove", "retype"),
]
# It counts from the first sign of the commit.
KILLER = """
    import os, sys
    left, counts = int(os.environ["KILL_AT"]), False

    def hook(event, arguments):
        global left, counts
        counts |= event in ("os.link", "os.utime")
        if counts and event in ("os.rename", "os.link", "os.remove", "os.mkdir", "os.rmdir", "os.chmod", "os.utime"):
            left -= 1
            if left == -1:
                os.kill(os.getpid(), 9)

    sys.addaudithook(hook)
"""


def state(root):
    """For each path: what it holds; and its mode, a file's mtime, and its first name."""
    found, inodes = {}, {}
    for path in sorted(root.rglob("*")):
        status, name = path.lstat(), str(path.relative_to(root))
        if stat.S_ISREG(status.st_mode):
            found[name] = (
                path.read_bytes(),
                status.st_mode,
                status.st_mtime_ns,
                inodes.setdefault(status.st_ino, name),
            )
        else:
            found[name] = os.readlink(path) if path.is_symlink() else None, status.st_mode
    return found


def held(snapshot):
    return {name: each[:2] for name, each in snapshot.items()}


def mutate(root, rng, *, keeps_folders):
    for _ in range(rng.choice([1, 3, 8])):
        things = sorted(root.rglob("*"))
        files = [each for each in things if each.is_file() and not each.is_symlink()]
        folders = [root, *(each for each in things if each.is_dir() and not each.is_symlink())]
        fresh, file = rng.choice(folders) / f"n{rng.randrange(10**6)}", rng.choice(files)
        how = rng.choice(CHANGES)
        if how in ("file", "folder"):
            make(
                fresh.parent,
                {fresh.name + "/f" * (how == "folder"): rng.randbytes(rng.choice([0, 50, 300_000]))},
            )
        elif how == "link":
            fresh.symlink_to("nowhere")
        elif how in ("hard", "copy", "rename"):
            {"hard": os.link, "copy": shutil.copy2, "rename": os.rename}[how](file, fresh)
            os.utime(fresh, (rng.randrange(10**9),) * 2)
        elif how in ("edit", "append"):
            with file.open("r+b" if how == "edit" else "ab") as opened:
                opened.write(rng.randbytes(rng.randrange(1, 5000)))
        elif how == "chmod":
            file.chmod(stat.S_IMODE(file.stat().st_mode) ^ 0o111)
        elif how == "touch":
            os.utime(file, (rng.randrange(10**9),) * 2)
        elif how == "remove" and len(files) > 4:
            file.unlink()
        elif how == "retype" and not keeps_folders:
            old = rng.choice([file, *folders[1:]])
            shutil.rmtree(old) if old.is_dir() else old.unlink()
            make(old.parent, {old.name + "/f" * (old == file): b"retyped"})


def has_arrived(copy, tree, mirrors):
    got, wanted = state(copy), state(tree)
    return (
        got == wanted if mirrors else all(got.get(name, ())[:3] == each[:3] for name, each in wanted.items())
    )


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("flags", ["--delete", "--overwrite", "--follow --delete", "--follow"])
def test_a_kill_leaves_whole_files_and_the_next_run_ends_the_work(peers, tmp_path, flags, seed):
    rng, mirrors, follows = Random(f"{flags} {seed}"), "--delete" in flags, "--follow" in flags
    tree = make(tmp_path / "tree", {f"d{number % 3}/f{number}": rng.randbytes(9000) for number in range(9)})
    out, killer, kills = tmp_path / "out", with_prelude(tmp_path / "prelude", KILLER), 0
    for number in range(ROUNDS):
        old = held(state(out / "tree"))
        mutate(tree, rng, keeps_folders=not mirrors)
        new, sender = (
            held(state(tree)),
            peers.start("send", tree, *["--channel", tmp_path / "keys"] * follows),
        )
        for kill_at in (rng.randrange(rng.choice([8, 30])) if number else -1, -1):
            getter = peers.start(
                "get", sender.ticket, out, *flags.split(), env=killer | {"KILL_AT": str(kill_at)}
            )
            deadline = time.monotonic() + PATIENCE
            while getter.process.poll() is None and not (follows and is_done(getter, sender)):
                assert time.monotonic() < deadline, getter.events[-3:]
                time.sleep(0.02)
            kills += getter.process.poll() == -9
            assert getter.process.poll() in (None, 0, -9), getter.seen("error")
            getter.kill()
            now = held(state(out / "tree"))
            assert now in (old, new) or not mirrors
            assert all(
                each[0] in (old.get(name, [0])[0], new.get(name, [0])[0]) for name, each in now.items()
            )
        assert has_arrived(out / "tree", tree, mirrors) and not list(out.glob("*.partial"))
        sender.kill()
    assert kills


def is_done(follower, sender):
    version = sender.wait_for("version")["version"]
    return follower.seen("complete", lambda event: event["version"] == version)
