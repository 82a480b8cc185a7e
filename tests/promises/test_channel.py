"""A release's channel: the sender's files, its ticket, and what a receiver kept after version 2.

Version 1 had the files `dropped` and `kept`, both holding "first". Version 2 had only `kept`, holding "second".
"""

import pytest

from promises import internals
from promises.stored import HERE, load
from support.release import SECOND, since
from support.trees import make

FOLDERS = [f"{SECOND}/channel-1", *(f"{each}/channel" for each in since(SECOND))]


def restore(name, folder):
    """Returns the ticket."""
    files = {each.name: each.read_bytes() for each in (HERE / name).iterdir()}
    make(
        folder,
        {f"out/.{name}" if name.startswith("shiftcast-") else name: data for name, data in files.items()},
    )
    make(folder, {"out/tree/dropped": b"first", "out/tree/kept": b"second"})
    return files["ticket"].decode().strip()


@pytest.mark.parametrize("name", FOLDERS)
def test_the_channel_file_gives_the_same_ticket(name, tmp_path):
    assert restore(name, tmp_path) == internals.read_channel(tmp_path / "channel")["ticket"]


@pytest.mark.parametrize("commit", since(SECOND))
def test_the_count_the_hashes_and_the_peers_read_the_same(commit, tmp_path):
    """The companions are ignored when they cannot be read, so no transfer would show their loss."""
    restore(f"{commit}/channel", tmp_path)
    sample, channel = load(commit, "channel"), tmp_path / "channel"
    assert internals.read_channel(channel) == sample["channel"]
    assert internals.read_hashes(channel) == sample["hashes"]
    lists = internals.peers_file(channel), *tmp_path.glob("out/.*.channel")
    assert {path.name.lstrip("."): internals.read_peers(path) for path in lists} == sample["peers"]


@pytest.mark.parametrize("name", FOLDERS)
async def test_both_ends_go_on_from_what_they_stored(swarm, name, tmp_path):
    """Only the ledger lets the follower replace `dropped` and `kept`."""
    ticket, out = internals.readdressed(restore(name, tmp_path)), tmp_path / "out"
    internals.forget_port(tmp_path / "channel")  # the stored one may be taken
    alone = swarm.get(ticket, out, follow=True, **internals.dialling_only())
    assert (await alone.wait_for("complete")).version == 2
    await alone.stop()
    tree = make(tmp_path / "tree", {"dropped": b"third", "kept": b"third"})
    sender = await swarm.send(tree, channel=tmp_path / "channel", **internals.dialling_only())
    follower = swarm.get(
        sender, out, follow=True, **internals.dialling_only(*internals.addresses_in(sender.ticket))
    )
    await follower.wait_for("complete", lambda event: event.version == 3)
    assert [each.read_bytes() for each in (out / "tree").iterdir()] == [b"third", b"third"]
