"""A channel's links go on from one version to the next."""

import pytest

from shiftcast.node import send
from shiftcast.node.net.connector import Connector
from shiftcast.node.net.link import Link
from shiftcast.node.session import session
from shiftcast.node.session.sending import content
from shiftcast.overlay.wire import messages as m
from support.inprocess import has, local
from support.trees import make, noise, snapshot

pytestmark = pytest.mark.usefixtures("no_fsync")


@pytest.fixture
def dials(monkeypatch):
    made, dial = [], Connector.dial
    monkeypatch.setattr(Connector, "dial", lambda *arguments: made.append(arguments) or dial(*arguments))
    return made


@pytest.fixture
def follow(swarm, tmp_path, dials):
    """One follower takes a version of each size. Returns how often anybody dialled after the first."""

    async def run(sizes, **options):
        tree = make(tmp_path / "model", {"weights": b"first"})
        async with send(tree, channel=tmp_path / "channel", options=local(**options)) as sender:
            await has(follower := swarm.get(sender.ticket, tmp_path / "out", follow=True), 1)
            before = len(dials)
            for seed, size in enumerate(sizes):
                make(tree, {"weights": noise(size, seed)})
                await has(follower, await sender.publish())
                assert snapshot(tmp_path / "out/model") == snapshot(tree)
            assert not follower.seen("banned")
            return len(dials) - before

    return run


@pytest.mark.parametrize("transport", ["tcp", "udp"])
async def test_nobody_dials_again_for_a_later_version(follow, monkeypatch, transport):
    monkeypatch.setattr(
        session, "HANDOVER_SECONDS", 60
    )  # so that a slow machine does not give up on the link
    monkeypatch.setattr("shiftcast.node.channel.subscription.TICK_SECONDS", 60)
    # Large packets bring data connections, which then carry the small ones too.
    monkeypatch.setattr(content, "shape_for", lambda size, _: (16, 256 << 10) if size > 1e6 else (32, 1024))
    assert await follow([300_000, 5_000_000, 10, 100_000, 4_500_000], transport=transport) == 0


async def test_a_peer_of_an_earlier_release_gets_the_close_that_it_expects(follow, monkeypatch):
    monkeypatch.setattr(m, "CAPABILITIES", m.CAPABILITIES & ~m.Capability.DETACH.value)
    monkeypatch.setattr(Link, "detach", None)
    assert await follow([1000, 2000]) >= 2


async def test_a_link_with_a_packet_still_on_its_way_is_replaced(follow, monkeypatch):
    detach = Link.detach

    def with_one_more_sent(link):
        link._sent_packets += 1
        detach(link)

    monkeypatch.setattr(Link, "detach", with_one_more_sent)
    assert await follow([1000, 2000]) >= 2
