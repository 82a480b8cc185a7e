"""Transfers that are cut off, starved or pulled from under, and what the next run makes of them."""

import math
import os
import subprocess
import textwrap

import pytest

from shiftcast.node.cli.quantities import parse_rate
from shiftcast.overlay.layout import shape_for
from support.commands import COMMAND, LOOPBACK, PATIENCE
from support.trees import fetch, make, noise, refusal, snapshot, with_prelude

SIZE = 4 << 20
SLOWLY = "--upload-limit", "3MB"
FAILING_WRITES = """
    import errno, os
    from shiftcast.node.fs import disk
    write = disk.write_all_at
    def fail(descriptor, views, offset):
        if offset + sum(map(len, views)) > {room}:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(descriptor, views, offset)
    disk.write_all_at = fail
"""
FAILING_FLUSH = """
    import errno, os
    def fail(descriptor):
        raise OSError(errno.EIO, os.strerror(errno.EIO))
    os.fsync = fail
"""
STATED_SPACE = (
    "import os; os.statvfs = lambda path: os.statvfs_result((4096, 4096, {}, 0, 0, 0, 0, 0, 0, 255))"
)


@pytest.fixture
def data(tmp_path):
    return make(tmp_path / "from", {"data": noise(SIZE)}) / "data"


def error_of(peer):
    assert peer.finish() == 1
    return peer.seen("error")[0]["message"]


def verified_bytes(receiver):
    return receiver.seen("progress")[-1]["done_bytes"]


def rewrite_unnoticed(path):
    status = path.stat()
    with path.open("r+b") as file:
        file.write(noise(SIZE, 1))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    ("change", "how"),
    [
        (lambda path: os.truncate(path, 100), "truncated"),
        (rewrite_unnoticed, "rewritten"),
        (os.unlink, "removed"),
    ],
)
def test_a_source_that_changes_fails_at_both_ends_by_name(tmp_path, peers, data, change, how):
    sender = peers.start("send", data, *SLOWLY)
    receiver = peers.start("get", sender.ticket, "-o", tmp_path / "to")
    receiver.wait_for_share(0.01)
    change(data)
    assert f"from/data was {how}" in error_of(sender)
    assert f"from/data was {how}" in error_of(receiver)
    assert not (tmp_path / "to/data").exists()


def test_a_change_to_bytes_already_sent_is_noticed_but_a_touch_or_an_append_is_harmless(tmp_path, peers):
    tree = make(
        tmp_path / "tree", {name: noise(300_000, name) for name in ("a-log", "b-touched", "c-edited")}
    )
    sender = peers.start("send", tree)
    fetch(peers, sender, tmp_path / "to")
    with (tree / "a-log").open("ab") as log:
        log.write(b" and more")
    os.utime(tree / "b-touched", (1, 1))
    (tree / "c-edited").write_bytes(b"new and longer")
    assert "tree/c-edited was " in error_of(sender)


def test_a_full_disk_gives_cause_and_path_and_is_resumable(tmp_path, peers, data):
    sender, full = peers.start("send", data, "--upload-limit", "20MB"), FAILING_WRITES.format(room=SIZE // 2)
    line = refusal("get", sender.ticket, "-o", tmp_path / "to", env=with_prelude(tmp_path / "site", full))
    assert "to/data: No space left on device; free some space" in line
    assert fetch(peers, sender, tmp_path / "to") <= SIZE * 0.75
    assert snapshot(tmp_path / "to") == snapshot(data.parent)


def test_too_little_space_is_refused_up_front_but_unknown_space_is_not(tmp_path, peers, data):
    sender = peers.start("send", data)
    full, unknown = (
        with_prelude(tmp_path / f"site{blocks}", STATED_SPACE.format(blocks)) for blocks in (9, 0)
    )
    assert "4.2 MB more is needed" in refusal("get", sender.ticket, "-o", tmp_path / "to", env=full)
    fetch(peers, sender, tmp_path / "to", env=unknown)
    assert snapshot(tmp_path / "to") == snapshot(data.parent)


def test_after_a_kill_a_new_ticket_fetches_only_the_gaps_and_the_damage(tmp_path, peers, data):
    sender = peers.start("send", data, *SLOWLY)
    receiver = peers.start("get", sender.ticket, "-o", tmp_path / "to")
    receiver.wait_for_share(0.55)
    receiver.kill()
    sender.kill()
    (staged,) = (tmp_path / "to").glob(".shiftcast-*/tree/data")
    with staged.open("r+b") as file:
        file.write(b"torn by a power cut")
    generation_bytes = math.prod(shape_for(SIZE, parse_rate(SLOWLY[1])))
    fetched = fetch(peers, peers.start("send", data, *SLOWLY), tmp_path / "to")
    assert fetched <= SIZE - verified_bytes(receiver) + generation_bytes < SIZE
    assert snapshot(tmp_path / "to") == snapshot(data.parent)


def test_when_the_only_holder_dies_the_wait_is_bounded_and_progress_is_kept(tmp_path, peers, data):
    sender = peers.start("send", data, *SLOWLY)
    receiver = peers.start("get", sender.ticket, "-o", tmp_path / "to", "--timeout", 1)
    receiver.wait_for_share(0.3)
    sender.kill()
    assert "the sender and all peers are gone; progress is kept" in error_of(receiver)
    assert not (tmp_path / "to/data").exists()
    assert fetch(peers, peers.start("send", data), tmp_path / "to") <= SIZE - verified_bytes(receiver)
    assert snapshot(tmp_path / "to") == snapshot(data.parent)


def test_a_receiver_whose_last_write_or_flush_fails_is_not_counted(tmp_path, peers, data):
    sender = peers.start("send", data, "--receivers", 1)
    for name, prelude in {"write": FAILING_WRITES.format(room=SIZE - 1), "flush": FAILING_FLUSH}.items():
        env = with_prelude(tmp_path / f"site-{name}", prelude)
        assert "/data: " in refusal("get", sender.ticket, "-o", tmp_path / name, env=env)
        assert not (tmp_path / name / "data").exists()
    sender.wait_for("left", lambda _: len(sender.seen("left")) >= 2)
    assert not sender.seen("confirmed")
    assert fetch(peers, sender, tmp_path / "flush") == 0
    assert (sender.finish(), len(sender.seen("confirmed"))) == (0, 1)


def test_a_slow_disk_slows_the_asking_and_does_not_fill_memory(tmp_path, peers):
    (tmp_path / "large").write_bytes(b"x" * (192 << 20))
    slow = """
        import time
        from shiftcast.node.fs import disk
        disk.write_all_at = lambda descriptor, views, offset: time.sleep(sum(map(len, views)) / 100e6)
    """
    sender = peers.start("send", tmp_path / "large")
    receiver = peers.start(
        "get", sender.ticket, "-o", tmp_path / "to", env=with_prelude(tmp_path / "site", slow)
    )
    receiver.wait_for_share(0.3)
    receiver.kill()
    for event in receiver.seen("progress"):
        assert (
            event["traffic"]["source_bytes"] - event["done_bytes"] <= 64 << 20
        )  # the window, and a few repeats


def test_a_pasted_ticket_is_read_through_harmless_changes(tmp_path, peers):
    home = make(tmp_path / "from", {"data": b"x"})
    ticket = peers.start("send", home / "data").ticket
    mail = "Hi,\n\n" + textwrap.indent(textwrap.fill(f"shiftcast get {ticket} -o here", 50), "> ") + "\nBye\n"
    forms = [
        ([f"\u201c{ticket[:40].title()}\u200b", f"{ticket[40:]}\u201d.\r"], b""),
        (["-"], mail.encode()),
        (["-"], f"{ticket} \r\n".encode("utf-16")),
    ]
    for number, (words, text) in enumerate(forms):
        command = [*COMMAND, "get", *words, "-o", tmp_path / str(number), *LOOPBACK]
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as receiver:
            receiver.stdin.write(text)  # and left open, as a terminal is
            assert receiver.wait(PATIENCE) == 0
        assert snapshot(tmp_path / str(number)) == snapshot(home)
    assert "damaged" in refusal("get", ticket[:30] + ticket[31:], "-o", tmp_path / "to")
    reader, writer = os.pipe()
    with open(reader, "rb") as source, open(writer, "wb", 0) as held_open:
        held_open.write(ticket[:-5].encode() + b"\n")
        assert "cut short" in refusal("get", "-", "-o", tmp_path / "to", stdin=source)
    assert not (tmp_path / "to").exists()
