"""Files and streams between today's commands and those of each release, installed from git history."""

import os
import subprocess
import sys
import threading

import pytest

from promises import surface
from promises.stored import promised
from support.release import FIRST, RELEASES, SECOND, TODAY, both_ways, side_to_upgrade, under
from support.trees import noise, snapshot, sparse_file
from support.web import eventually, status_of, url_of

pytestmark = pytest.mark.timeout(300)  # the first test compiles the releases
TRANSPORTS = ["tcp", "udp"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Enough for packets over 64 KiB, and for a manifest that does not fit in the metainfo."""
    root = tmp_path_factory.mktemp("source") / "folder"
    (root / "small").mkdir(parents=True)
    (root / "empty").mkdir()
    for number in range(1000):
        (root / "small" / str(number)).write_bytes(noise(number, seed=number))
    (root / "large").write_bytes(noise(28 << 20))
    (root / "large").chmod(0o755)
    (root / "link").symlink_to("large")
    return root


def differing(copy, original):
    return {path for path, _ in snapshot(copy).items() ^ snapshot(original).items()}


def wait_until_linked_by(transport, sender):
    """`--transport udp` falls back to TCP without a word, which would hide a broken UDP path."""
    url = url_of(sender)
    eventually(lambda: [link["transport"] for link in status_of(url)["links"]] == [transport])


def feed(sender, data):
    def write():
        with sender.process.stdin as pipe:
            pipe.write(data)

    threading.Thread(target=write, daemon=True).start()


def assert_both_succeed(receiver, sender):
    assert receiver.finish() == 0, receiver.seen("error")
    assert sender.finish() == 0, sender.seen("error")


def side_named_by(receiver):
    assert receiver.finish() == 1
    return side_to_upgrade(receiver.wait_for("error")["message"])


@pytest.mark.parametrize(("sends", "gets"), both_ways(FIRST))
@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_folder_arrives(peers, folder, tmp_path, sends, gets, transport):
    alike = ["--transport", transport]
    sender = peers.start(
        "send", folder, "--receivers", 1, "--upload-limit", "16MB", "--http", 0, *alike, **under(sends)
    )
    receiver = peers.start("get", sender.ticket, "-o", tmp_path, *alike, **under(gets))
    wait_until_linked_by(transport, sender)
    assert_both_succeed(receiver, sender)
    assert not differing(tmp_path / "folder", folder)


@pytest.mark.parametrize(("sends", "gets"), both_ways(FIRST))
@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_lossless_stream_arrives(peers, tmp_path, sends, gets, transport):
    data, alike = noise(40 << 20), ["--transport", transport]  # more than the window
    plain = ["--no-compress"] * (sends == TODAY)
    sender = peers.start("send", "-", "--http", 0, *alike, *plain, stdin=subprocess.PIPE, **under(sends))
    with (tmp_path / "copy").open("wb") as copy:
        receiver = peers.start("get", sender.ticket, "-o", "-", *alike, stdout=copy, **under(gets))
    wait_until_linked_by(transport, sender)
    feed(sender, data)
    assert_both_succeed(receiver, sender)
    assert (tmp_path / "copy").read_bytes() == data


@pytest.mark.parametrize(("sends", "gets"), both_ways(SECOND))
@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_live_stream_arrives(peers, tmp_path, sends, gets, transport):
    data, alike = noise(300_000), ["--transport", transport]
    sender = peers.start(
        "send", "-", "--live", "--receivers", 1, "--http", 0, *alike, stdin=subprocess.PIPE, **under(sends)
    )
    with (tmp_path / "copy").open("wb") as copy:
        receiver = peers.start("get", sender.ticket, "-o", "-", *alike, stdout=copy, **under(gets))
    wait_until_linked_by(transport, sender)
    sender.process.stdin.write(data[:100])  # a small generation, which travels whole
    sender.process.stdin.flush()
    eventually(lambda: (tmp_path / "copy").stat().st_size)
    feed(sender, data[100:])
    assert_both_succeed(receiver, sender)
    assert (tmp_path / "copy").read_bytes() == data


@pytest.mark.parametrize(("sends", "gets", "side"), [(TODAY, FIRST, "this"), (FIRST, TODAY, "the other")])
def test_a_live_stream_asks_to_upgrade_the_first_release(peers, tmp_path, sends, gets, side):
    sender = peers.start("send", "-", "--live", stdin=subprocess.PIPE, **under(sends))
    assert side_named_by(peers.start("get", sender.ticket, "-o", tmp_path, **under(gets))) == side


@pytest.fixture
def sparse(tmp_path):
    """It needs version 2 of the manifest."""
    (root := tmp_path / "sparse").mkdir()
    sparse_file(root / "image", 1 << 20, {1 << 19: noise(5000)}).chmod(0o600)
    os.link(root / "image", root / "linked")
    return root


@pytest.mark.parametrize(("sends", "gets"), both_ways(SECOND))
def test_modes_holes_and_hard_links_arrive(peers, sparse, tmp_path, sends, gets):
    sender = peers.start("send", sparse, "--receivers", 1, **under(sends))
    receiver = peers.start("get", sender.ticket, "-o", tmp_path / "out", **under(gets))
    assert_both_succeed(receiver, sender)
    copy = tmp_path / "out/sparse"
    assert not differing(copy, sparse)
    assert (copy / "image").samefile(copy / "linked")
    assert (copy / "image").stat().st_mode & 0o777 == 0o600
    assert receiver.wait_for("complete")["fetched_bytes"] < 100_000


@pytest.mark.parametrize("flags", [[], ["--channel", "channel"]], ids=["manifest 2", "ticket 2"])
def test_the_first_release_asks_to_be_upgraded_for_a_later_format(peers, sparse, tmp_path, flags):
    sender = peers.start("send", sparse, *flags, cwd=tmp_path)
    assert side_named_by(peers.start("get", sender.ticket, "-o", tmp_path / "out", **under(FIRST))) == "this"


@pytest.mark.parametrize("gets", [FIRST, SECOND])
def test_a_release_asks_to_be_upgraded_for_a_link_out_of_the_tree(peers, sparse, tmp_path, gets):
    (sparse / "python").symlink_to("/usr/bin/python3")
    sender = peers.start("send", sparse)
    assert side_named_by(peers.start("get", sender.ticket, "-o", tmp_path / "out", **under(gets))) == "this"


@pytest.mark.parametrize("gets", [FIRST, SECOND])
def test_a_release_asks_to_be_upgraded_for_compression_unless_that_is_off(peers, tmp_path, gets):
    (text := tmp_path / "text").write_bytes(b"again and " * 100_000)
    sender, plain = peers.start("send", text), peers.start("send", text, "--no-compress")
    assert side_named_by(peers.start("get", sender.ticket, "-o", tmp_path / "out", **under(gets))) == "this"
    assert peers.start("get", plain.ticket, "-o", tmp_path / "out", **under(gets)).finish() == 0


@pytest.mark.parametrize("gets", [FIRST, SECOND])
def test_a_release_that_would_recode_asks_to_be_upgraded_for_no_coding(peers, folder, tmp_path, gets):
    sender = peers.start("send", folder / "small/1", "--no-coding")
    assert side_named_by(peers.start("get", sender.ticket, "-o", tmp_path, **under(gets))) == "this"


@pytest.mark.parametrize(
    ("began", "sends", "resumes"),
    [*((each, sends, TODAY) for each in RELEASES for sends in (each, TODAY)), (TODAY, TODAY, RELEASES[-1])],
)
def test_a_download_that_another_version_left_is_resumed(peers, folder, tmp_path, began, sends, resumes):
    sender = peers.start("send", folder, "--upload-limit", "10MB", **under(began))
    first = peers.start("get", sender.ticket, "-o", tmp_path, **under(began))
    had = first.wait_for_share(0.3)["done_bytes"]
    first.kill()
    assert not (tmp_path / "folder").exists()
    if sends != began:
        sender = peers.start("send", folder, **under(sends))
    second = peers.start("get", sender.ticket, "-o", tmp_path, **under(resumes))
    assert second.finish() == 0
    complete = second.wait_for("complete")
    assert complete["traffic"]["source_bytes"] < complete["total_bytes"] - had / 2
    assert not differing(tmp_path / "folder", folder)
    assert os.listdir(tmp_path) == ["folder"]


@pytest.mark.parametrize("part", surface.SLOW)
def test_commands_print_the_released_events(part):
    assert surface.broken_promises(part) == {}


@pytest.mark.parametrize(
    ("commit", "part"),
    [(each, part.__name__) for part in surface.PARTS for each in surface.releases_with(part)],
)
def test_nothing_was_struck_from_the_list_of_promises(commit, part):
    script = f"from promises import surface; print(*surface.{part}(), sep='\\n')"
    listed = subprocess.check_output([sys.executable, "-P", "-c", script], text=True, **under(commit))
    assert set(listed.splitlines()) == promised(commit, part)
