"""What a receiver finds in its folder, and what it refuses to put there."""

import asyncio
import os
import zlib

import pytest

from shiftcast.node import send
from shiftcast.node.metadata import manifest as limits
from shiftcast.node.metadata.entries import FILE, FOLDER, LINK, Entries, Entry
from shiftcast.node.metadata.ticket import Ticket
from shiftcast.node.session.sending import content
from shiftcast.overlay.layout import GENERATION_SIZE, SMALLEST_SYMBOL, shape_for
from support.inprocess import local
from support.trees import bound_by_permissions, fetch, make, noise, refusal, snapshot, with_prelude

FILES = {f"{number:02}": noise(30_011, number) for number in range(10, 70)}
TOP = Entry(FOLDER, -1, b"top")


def test_the_same_content_is_not_fetched_and_is_served_to_others(tmp_path, peers):
    tree = make(tmp_path / "tree", FILES)
    make(tmp_path / "first/tree", FILES)
    sender = peers.start("send", tree, "--receivers", 1)
    seeder = peers.start("get", sender.ticket, "-o", tmp_path / "first", "--seed")
    assert seeder.wait_for("complete")["traffic"]["received_packets"] == 0
    assert sender.finish() == 0
    fetch(peers, seeder, tmp_path / "second")
    assert snapshot(tmp_path / "first/tree") == snapshot(tmp_path / "second/tree") == snapshot(tree)


def test_different_content_needs_overwrite_and_nothing_else_is_touched(tmp_path, peers):
    tree = make(tmp_path / "tree", {"a": b"new file", "b": b"right", "c/d": b"x"})
    out = make(tmp_path / "to", {"tree/b": b"wrong", "tree/c/mine": b"mine", "beside": b"mine"})
    os.utime(out / "tree/b", ns=(0, (tree / "b").stat().st_mtime_ns))  # only the bytes differ
    before, sender = snapshot(out), peers.start("send", tree)
    line = refusal("get", sender.ticket, "-o", out)
    assert "tree/b already exists with different content; pass --overwrite" in line
    assert snapshot(out) == before
    fetch(peers, sender, out, "--overwrite")
    sent = {f"tree/{path}": found for path, found in snapshot(tree).items()}
    assert snapshot(out) == {**before, **sent, "tree": (None, tree.stat().st_mtime_ns)}


@pytest.mark.parametrize(
    ("change", "packets"),
    [({"11": b"shorter"}, 1), ({"00": b"added", "40": b"edit", "99": b"added"}, 3), ({"10": None}, 0)],
    ids=["changed", "scattered", "removed"],
)
def test_a_resend_moves_only_the_packets_of_what_changed(tmp_path, peers, change, packets):
    tree = make(tmp_path / "tree", {name: data for name, data in {**FILES, **change}.items() if data})
    outs = [make(tmp_path / name / "tree", FILES).parent for name in "ab"]
    sender = peers.start("send", tree)
    for out in outs:
        assert fetch(peers, sender, out, "--overwrite") <= packets * shape_for(30_011 * len(FILES))[1]
        assert snapshot(tree).items() <= snapshot(out / "tree").items()


def test_receivers_with_and_without_the_old_version_finish_together(tmp_path, peers):
    tree = make(tmp_path / "tree", {**FILES, **{f"{number}+": noise(20_000) for number in range(10, 70, 5)}})
    for name in "ab":
        make(tmp_path / name / "tree", FILES)
    sender = peers.start("send", tree, "--receivers", 3, "--upload-limit", "4MB")
    receivers = [peers.start("get", sender.ticket, "-o", tmp_path / name) for name in "abc"]
    assert [each.finish() for each in (*receivers, sender)] == [0] * 4
    assert all(snapshot(tmp_path / name / "tree") == snapshot(tree) for name in "abc")


@pytest.mark.parametrize(
    ("out", "cause"), [("closed/new", "cannot write in"), ("file/new", "file is not a folder")]
)
def test_a_folder_that_cannot_be_written_fails_before_any_contact(tmp_path, out, cause):
    make(tmp_path, {"closed": None, "file": b""})
    (tmp_path / "closed").chmod(0o555)
    ticket = Ticket(bytes(16), bytes(32), ())
    assert cause in refusal("get", ticket, "-o", tmp_path / out, **bound_by_permissions())


@pytest.mark.parametrize(
    ("rule", "names", "cause"),
    [
        ("folds_case", ["A.txt", "a.txt"], "tree/a.txt: this file system cannot tell it from tree/A.txt"),
        ("windows_characters", ["0", "a:b?"], "tree/a:b?: this file system does not allow ':'"),
    ],
)
def test_a_name_the_file_system_cannot_hold_is_refused_before_any_write(tmp_path, peers, rule, names, cause):
    prelude = f"from shiftcast.node.fs import names; names.probe = lambda _: names.Rules({rule}=True)"
    sender = peers.start("send", make(tmp_path / "tree", dict.fromkeys(names, b"x")))
    assert cause in refusal(
        "get", sender.ticket, "-o", tmp_path / "to", env=with_prelude(tmp_path / "site", prelude)
    )
    assert not (tmp_path / "to").exists()


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        (
            [Entry(FOLDER, -1, b".."), Entry(FILE, 0, b"escaped")],
            "'..' is not a plain name",
        ),
        ([Entry(FILE, -1, b"HERE/escaped")], "/escaped' is not a plain name"),
        ([Entry(LINK, -1, b"l", target=b"..")], "the link l is not inside a folder"),
        (
            [TOP, Entry(LINK, 0, b"l", target=b"."), Entry(FILE, 1, b"\x1bc")],
            r"\x1bc is not inside",
        ),
        ([TOP, Entry(FILE, 0, b"n" * 300)], "its name is longer"),
        (
            [TOP._replace(parent=level - 1) for level in range(limits.MAX_DEPTH + 1)],
            "past the limit of 1,024",
        ),
    ],
    ids=["parent", "absolute", "top-level link", "through a link", "long name", "depth"],
)
async def test_a_hostile_manifest_is_refused_before_any_write(tmp_path, monkeypatch, items, cause):
    entries = Entries()
    for item in items:
        entries.append(item._replace(name=item.name.replace(b"HERE", bytes(tmp_path))))
    hostile = limits.Manifest(entries, GENERATION_SIZE * SMALLEST_SYMBOL, b"")
    monkeypatch.setattr(content, "pack", lambda _, blank: zlib.compress(hostile.encode()))
    async with send(make(tmp_path, {"empty": b""}) / "empty", options=local()) as sender:
        assert cause in await asyncio.to_thread(refusal, "get", sender.ticket, "-o", tmp_path / "to")
    assert os.listdir(tmp_path) == ["empty"]
