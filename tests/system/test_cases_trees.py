"""What people put in folders, and how they name them on the command line."""

import contextlib
import os
import resource
import socket
import stat

import pytest

from shiftcast.overlay.layout import GENERATION_SIZE, SMALLEST_SYMBOL
from support.commands import LOOPBACK, run
from support.trees import bound_by_permissions, fetch, make, noise, refusal, snapshot

NASTY = "\x1b[2J\x1b]0;title\x07\u202egpj.[bold red]<b>\r\n\x9b"
ASCII_LOCALE = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def warnings(sender):
    return "\n".join(event["message"] for event in sender.seen("warning"))


@pytest.mark.parametrize("files", [{"empty": b""}, {"a/b/c": None, "a/d": None}], ids=["file", "folders"])
def test_a_transfer_without_a_byte_is_recreated(tmp_path, peers, files):
    home = make(tmp_path / "from", files)
    sender = peers.start("send", *home.iterdir(), "--receivers", 1)
    fetch(peers, sender, tmp_path / "to")
    assert sender.finish() == 0
    assert snapshot(tmp_path / "to") == snapshot(home)


@pytest.mark.parametrize("edge", [SMALLEST_SYMBOL, SMALLEST_SYMBOL * GENERATION_SIZE])
@pytest.mark.parametrize("step", [-1, 0, 1])
def test_sizes_around_a_packet_and_a_generation_are_exact(tmp_path, peers, edge, step):
    home = make(
        tmp_path / "from", {"data": noise(edge + step - 1) + b"\0"}
    )  # a last byte that looks like padding
    fetch(peers, peers.start("send", home / "data"), tmp_path / "to")
    assert snapshot(tmp_path / "to") == snapshot(home)


def test_paths_arrive_under_their_real_names(tmp_path, peers):
    files = {"up/here/a": b"a", "slash/b": b"b", "dot/c": b"c", "real/d": b"d", "alias": "real"}
    home = make(tmp_path / "from", {**files, "up/here/skip.tmp": b"", "up/here/-dash": b"e"})
    paths = [".", "..", "../../slash//", "../../dot/.", home / "alias", "./-dash", "a", "./a"]
    sender = peers.start("send", *paths, "--exclude", "*.tmp", cwd=home / "up/here")
    fetch(peers, sender, "new/folder/", cwd=tmp_path)
    got = {path for path, (content, _) in snapshot(tmp_path / "new/folder").items() if content}
    here = {"here/a", "here/-dash", "up/here/a", "up/here/-dash", "a", "-dash"}
    assert got == {*here, "slash/b", "dot/c", "alias/d"}


def test_two_paths_with_one_name_are_refused_before_a_ticket(tmp_path):
    make(tmp_path, {"one/data": b"1", "two/data/x": b"2"})
    line = refusal("send", tmp_path / "one/data", tmp_path / "two/data")
    assert "one/data and " in line
    assert "two/data would both arrive as data" in line


def test_links_are_kept_wherever_they_lead(tmp_path, peers):
    inside = {
        "folder": "sub",
        "dangling": "nowhere",
        "loop": "loop",
        "ping": "pong",
        "pong": "ping",
        "sub/up": "..",
    }
    outside = {"out": "../secret", "absolute-out": str(tmp_path / "secret"), "through": "sub/up/../secret"}
    make(tmp_path, {"secret": b"secret"})
    tree = make(
        tmp_path / "tree", {"sub/file": b"x", **inside, **outside, "absolute": str(tmp_path / "tree/sub")}
    )
    sender = peers.start("send", tree)
    fetch(peers, sender, tmp_path / "to")
    got = {path: content for path, (content, _) in snapshot(tmp_path / "to/tree").items()}
    assert got == {"sub": None, "sub/file": (b"x", False), **inside, **outside, "absolute": "sub"}
    assert not warnings(sender)


def test_a_link_at_the_destination_is_never_written_through(tmp_path, peers):
    tree = make(tmp_path / "tree", {"sub/file": b"new", "file": b"new", "fresh": b"new", "hard": b"new"})
    victim = make(tmp_path / "victim", {"file": b"old"})
    links = {"sub": str(victim), "file": str(victim / "file"), "fresh": str(victim / "absent")}
    make(tmp_path / "to/tree", links)
    os.link(victim / "file", tmp_path / "to/tree/hard")
    before, sender = snapshot(victim), peers.start("send", tree)
    assert "already exists as a link" in refusal("get", sender.ticket, "-o", tmp_path / "to")
    fetch(peers, sender, tmp_path / "to", "--overwrite")
    assert (snapshot(victim), snapshot(tmp_path / "to/tree")) == (before, snapshot(tree))


def test_special_files_are_named_and_never_opened(tmp_path, peers):
    tree = make(tmp_path / "tree", {"plain": b"x"})
    os.mkfifo(tree / "pipe")
    with contextlib.chdir(tree), socket.socket(socket.AF_UNIX) as server:  # a socket's path must be short
        server.bind("plug")
    writer = os.open(tree / "pipe", os.O_RDWR | os.O_NONBLOCK)
    os.write(writer, b"unread")
    sender = peers.start("send", tree)
    fetch(peers, sender, tmp_path / "to")
    assert "not a file or folder" in refusal("send", tree / "pipe")
    assert os.read(writer, 10) == b"unread"
    os.close(writer)
    assert os.listdir(tmp_path / "to/tree") == ["plain"]
    assert all(f"skipped tree/{name}:" in warnings(sender) for name in ("pipe", "plug"))


@pytest.mark.parametrize(("content", "mode"), [(b"x", 0o000), (b"", 0o044), (None, 0o300)])
def test_what_cannot_be_read_is_an_error(tmp_path, content, mode):
    tree = make(tmp_path / "tree", {"closed": content, "open": b"x"})
    (tree / "closed").chmod(mode)
    line = refusal("send", tree, **bound_by_permissions())
    (tree / "closed").chmod(0o700)
    assert "tree/closed: Permission denied" in line
    assert "--exclude" in line


def test_exec_bits_and_mtimes_are_kept_and_setuid_never(tmp_path, peers):
    modes = {"tool": 0o755, "text": 0o644, "setuid": 0o6755, "frozen": 0o444, "sub/empty-tool": 0o755}
    tree = make(
        tmp_path / "tree", {**{name: b"" if "empty" in name else b"x" for name in modes}, "link": "text"}
    )
    for name, mode in {**modes, "sub": 0o3755}.items():
        (tree / name).chmod(mode)
    times = {"tool": 0, "text": 86_400_123_456_789, "frozen": -(10**18), "sub": 4 * 10**18, "link": 10**9}
    for name, mtime in times.items():
        os.utime(tree / name, ns=(0, mtime), follow_symlinks=False)
    fetch(peers, peers.start("send", tree), tmp_path / "to", umask=0o022, **bound_by_permissions())
    assert snapshot(tmp_path / "to/tree") == snapshot(tree)
    got = {name: stat.S_IMODE((tmp_path / "to/tree" / name).stat().st_mode) for name in [*modes, "sub"]}
    assert got == {**modes, "setuid": 0o755, "sub": 0o755}


@pytest.mark.parametrize("env", [None, ASCII_LOCALE], ids=["own locale", "ASCII locale"])
def test_any_name_round_trips_and_is_shown_as_harmless_text(tmp_path, peers, env):
    names = ["caf\u00e9", "cafe\u0301", "\U0001f600", " ", "-rf", "a\\b", "a:b?", "A", "a", "n" * 255, NASTY]
    files = {name.encode(): name.encode() for name in names} | {
        b"\xff\xfe/\xe9": b"x",
        b"link": "\udcff\udcfe",
    }
    top = os.fsdecode(NASTY.encode() + b"\xff\xc3\xa9")
    try:
        tree = make(tmp_path / "from" / top, files)
    except OSError:
        pytest.skip("this file system holds only UTF-8 names")
    os.mkfifo(tree / "pipe")
    sender = peers.start("send", tree, env=env)
    done = run("get", sender.ticket, "-o", tmp_path / "to", *LOOPBACK, env=env, text=False)
    assert done.returncode == 0
    assert snapshot(tmp_path / "to" / top) == {key: it for key, it in snapshot(tree).items() if key != "pipe"}
    make(tmp_path / "to" / top, {"A": b"other"})
    clash = refusal("get", sender.ticket, "-o", tmp_path / "to", env=env)
    for shown in (done.stderr.decode().splitlines()[-1], warnings(sender), clash):
        assert shown.isprintable()
        assert r"\x1b[2J" in shown
        assert "[bold red]<b>" in shown


def test_many_tiny_files_need_few_descriptors_and_a_resend_needs_few_bytes(tmp_path, peers):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))

    tree = make(tmp_path / "tree", {f"{n % 30}/{n}": noise(n % 2000, n) for n in range(2000)})
    size = fetch(
        peers,
        peers.start("send", tree, preexec_fn=few_descriptors),
        tmp_path / "to",
        preexec_fn=few_descriptors,
    )
    assert snapshot(tmp_path / "to/tree") == snapshot(tree)
    make(tree, {"0/!": b"early"})
    assert fetch(peers, peers.start("send", tree), tmp_path / "to", preexec_fn=few_descriptors) < size * 0.04
    assert snapshot(tmp_path / "to/tree") == snapshot(tree)
