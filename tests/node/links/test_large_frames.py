from random import Random

from shiftcast.node.links.udp.inbox import Inbox
from shiftcast.node.links.udp.pieces import Parcel
from shiftcast.overlay.messages import MAX_MESSAGE_BYTES


def test_the_largest_frame_survives_heavy_loss_with_no_piece_sent_twice():
    rng, delivered = Random(0), []
    frame = rng.randbytes(MAX_MESSAGE_BYTES)
    pieces = Parcel(0, frame).take(400)
    assert len(set(pieces)) == 400
    Inbox(delivered.append).add_pieces([piece for piece in pieces if rng.random() > 0.35])
    assert delivered == [frame]
