from random import Random

from shiftcast.node.net.udp.fec import BLOCK_LENGTH, LARGE_PIECE_BYTES, FecBlock, kernels_for
from shiftcast.node.net.udp.inbox import Inbox
from shiftcast.overlay.wire.messages import MAX_MESSAGE_BYTES


def test_the_largest_frame_survives_heavy_loss_with_no_piece_sent_twice():
    rng, delivered = Random(0), []
    frame = rng.randbytes(MAX_MESSAGE_BYTES)
    pieces = FecBlock(0, frame).take(400)
    assert len(set(pieces)) == 400
    Inbox(delivered.append).add_pieces([piece for piece in pieces if rng.random() > 0.35])
    assert delivered == [frame]


def test_a_frame_that_is_cut_again_in_another_size_arrives_whole():
    frame, delivered = Random(0).randbytes(48_000), []
    large, small = FecBlock(0, frame, LARGE_PIECE_BYTES).take(30), FecBlock(0, frame).take(45)
    inbox = Inbox(delivered.append)
    inbox.add_pieces(large[:20])
    inbox.add_pieces([*large[20:], *small[3:]])
    assert delivered == [frame]


def test_a_repair_piece_that_adds_nothing_is_set_aside_and_the_next_one_completes_the_frame():
    frame, delivered = Random(0).randbytes(48_000), []
    block = FecBlock(0, frame)
    count, pieces = block.code.generation_size, block.take(256)
    kernels = [int.from_bytes(kernel, "little") for kernel in kernels_for(count)]
    lost, useless = next(
        (lost, index)
        for index in range(count, 255)
        for lost in range(count)
        if kernels[index] >> lost * BLOCK_LENGTH & 0x7FF in (0, 0x7FF)
    )
    inbox = Inbox(delivered.append)
    inbox.add_pieces([*pieces[:lost], *pieces[lost + 1 : count], pieces[useless]])
    assert not delivered
    inbox.add_pieces([pieces[useless + 1]])
    assert delivered == [frame]
