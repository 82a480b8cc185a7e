import pytest

from shiftcast.overlay.peer import Peer
from shiftcast.overlay.wire.messages import Bye
from support.inprocess import random_file


@pytest.mark.parametrize(
    "method", ["handle_link", "handle_message", "handle_verified", "handle_closed", "poll"]
)
async def test_a_fault_in_any_callback_fails_the_transfer_at_once(swarm, tmp_path, monkeypatch, method):
    original, verified = getattr(Peer, method), Peer.handle_verified

    def faulty(peer, *args):
        if not peer.is_source:
            raise LookupError(method)
        return original(peer, *args)

    def hang_up(peer, generation, truths, now):
        peer.handle_message(next(iter(peer.neighbours)), Bye("closed for the test"), now)
        verified(peer, generation, truths, now)

    monkeypatch.setattr(Peer, method, faulty)
    if method == "handle_closed":
        monkeypatch.setattr(Peer, "handle_verified", hang_up)
    sender = await swarm.send(random_file(tmp_path / "data", 3_000_000))
    with pytest.raises(LookupError, match=method):
        await swarm.get(sender).wait()
