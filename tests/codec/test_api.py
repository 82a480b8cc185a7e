import array
import random
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest

from shiftcast.codec import Code, Decoder, Encoder, Packet, backend
from shiftcast.codec.span import unit_kernel

CODE = Code(5, 6, 1001)
DATA = random.Random(0).randbytes(CODE.generation_bytes)


def filled(code, data, rank=None):
    encoder, decoder, rng = Encoder(code, data), Decoder(code), np.random.default_rng(0)
    while decoder.rank < (code.generation_size if rank is None else rank):
        decoder.add(encoder.encode(rng))
    return decoder


def test_sizes_follow_from_the_parameters():
    assert (Code().header_size, Code().payload_size, Code().generation_bytes) == (20, 32768, 1 << 20)
    assert (CODE.header_size, CODE.payload_size, CODE.generation_bytes) == (4, 1004, 6006)
    assert {Code(np.int8(5), np.int8(32)): 1}[Code()] == 1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"block_length": 7}, "nearest valid: 5 and 11"),
        ({"block_length": 2}, "nearest valid: 3$"),
        ({"block_length": 67}, "nearest valid: 61$"),
        ({"generation_size": 0}, "generation_size must be 1 to 1024"),
        ({"generation_size": 1025}, "generation_size must be 1 to 1024"),
        ({"symbol_size": 0}, "symbol_size must be at least 1"),
    ],
)
def test_invalid_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        Code(**parameters)


def test_the_layout_matches_a_frozen_packet(path):
    """x times lanes (0 a b c d) is (d 0 a b c), which folds to (d, a^d, b^d, c^d)."""
    encoder = Encoder(Code(5, 2, 4), bytes([0x10, 0x20, 0x40, 0x80, 1, 2, 4, 8]))
    assert encoder.combine([b"\x41\x00"]) == [Packet(b"\x41\x00", bytes([0x18, 0x29, 0x4A, 0x8C]))]


def test_a_relay_recodes_before_full_rank_and_the_receiver_decodes(path):
    encoder, relay, receiver = Encoder(CODE, DATA), Decoder(CODE), Decoder(CODE)
    rng = np.random.default_rng(1)
    while receiver.rank < CODE.generation_size:
        relay.add(encoder.encode(rng))
        receiver.add(relay.recode(rng))
        assert receiver.rank <= relay.rank
    assert receiver.decode() == DATA


def test_a_seed_gives_the_same_batch_on_every_path(path, monkeypatch):
    encoder, relay = Encoder(CODE, DATA), filled(CODE, DATA, rank=4)
    for batch in (encoder.encode_batch, relay.recode_batch):
        packets = batch(130, np.random.default_rng(2))
        with monkeypatch.context() as patch:
            patch.setattr(backend, "active", backend.load("numpy"))
            assert batch(130, np.random.default_rng(2)) == packets
        assert packets == [encoder.combine([packet.kernel])[0] for packet in packets]
        assert batch(0) == []
        assert len(set(batch(20))) > 1
        with pytest.raises(ValueError, match="negative"):
            batch(-1)


def test_a_random_packet_is_never_empty_unless_nothing_is_held(path):
    code = Code(3, 1, 2)
    assert all(any(packet.kernel) for packet in Encoder(code, b"ab").encode_batch(50))
    assert Decoder(CODE).recode() == Packet(bytes(4), bytes(1004))


def test_source_packets_are_the_data_and_decode_in_any_order(path):
    encoder, decoder = Encoder(CODE, DATA), Decoder(CODE)
    for index in (3, 0, 5, 1, 4, 2):
        packet = encoder.source_packet(index)
        assert packet.payload == DATA[index * 1001 :][:1001] + bytes(3)
        assert encoder.combine([unit_kernel(CODE, index)]) == [packet]
        assert decoder.add(packet) and not decoder.add(packet)
    assert decoder.decode() == DATA
    for index in (-1, 6):
        with pytest.raises(ValueError, match="index must be 0 to 5"):
            encoder.source_packet(index)


@pytest.mark.parametrize("code", [Code(5, 256, 600), Code(61, 70, 61), Code(3, 1024, 3)], ids=str)
def test_large_generations_decode_from_a_mix_of_plain_and_coded_packets(code):
    data = random.Random(3).randbytes(code.generation_bytes)
    encoder, decoder = Encoder(code, data), filled(code, data, rank=40)
    for index in range(code.generation_size):
        decoder.add(encoder.source_packet(index))
    assert decoder.decode() == data


@pytest.mark.parametrize(
    "data", [b"", b"short", array.array("H", DATA), np.frombuffer(DATA * 2, np.uint8)[::2]], ids=type
)
def test_any_buffer_is_accepted_and_padded(path, data):
    assert filled(CODE, data).decode() == bytes(data).ljust(CODE.generation_bytes, b"\0")


def test_too_much_data_is_refused():
    with pytest.raises(ValueError, match="holds 6006 bytes, got 6007"):
        Encoder(CODE, DATA + b"!")


def test_packets_survive_msgpack_and_a_reused_receive_buffer(path):
    decoder, buffer = Decoder(CODE), bytearray(CODE.payload_size)
    packets = filled(CODE, DATA).packets
    for packet in packets:
        kernel, buffer[:] = msgpack.unpackb(msgpack.packb([packet.kernel, packet.payload]))
        decoder.add(Packet(kernel, memoryview(buffer)))
    assert decoder.packets == packets
    assert decoder.decode() == DATA


@pytest.mark.parametrize(
    ("packet", "message"),
    [
        (Packet(b"\1\0\0", bytes(1004)), "kernel of 4 bytes, got 3"),
        (Packet(b"\1\0\0\x40", bytes(1004)), "stray bits"),
        (Packet(b"\1\0\0\0", bytes(1001)), "payload of 1004 bytes, got 1001"),
    ],
)
def test_a_malformed_packet_is_refused_and_changes_nothing(path, packet, message):
    decoder = Decoder(CODE)
    with pytest.raises(ValueError, match=message):
        decoder.add(packet)
    assert decoder.add(Encoder(CODE, DATA).source_packet(0))
    if "payload" not in message:
        with pytest.raises(ValueError, match=message):
            Encoder(CODE, DATA).combine([packet.kernel])


def test_recipes_may_be_short_but_not_long_or_out_of_range(path):
    relay = filled(CODE, DATA, rank=3)
    assert relay.combine([b"\0\1", b""]) == [relay.packets[1], Packet(bytes(4), bytes(1004))]
    with pytest.raises(ValueError, match="4 shifts for 3 packets"):
        relay.combine([bytes(4)])
    with pytest.raises(ValueError, match="must be 0 to 5"):
        relay.combine([b"\6"])


def test_decoding_needs_full_rank():
    with pytest.raises(ValueError, match="rank 5 of 6"):
        filled(CODE, DATA, rank=5).decode()


def test_decoding_fills_exactly_the_buffer_given(path):
    decoder, area = filled(CODE, DATA), bytearray(b"!" * (CODE.generation_bytes + 2))
    out = memoryview(area)[1:-1]
    assert decoder.decode(out) is out
    assert area == b"!" + DATA + b"!"
    with pytest.raises(ValueError, match="must hold 6006 bytes, not 6008"):
        decoder.decode(area)
    with pytest.raises(ValueError, match="writable"):
        decoder.decode(DATA)


def test_one_thread_decodes_while_another_recodes():
    code = Code(5, 32, 16384)
    data = random.Random(4).randbytes(code.generation_bytes)
    decoder, encoder = filled(code, data), Encoder(code, data)
    with ThreadPoolExecutor(1) as pool:
        decodings = [pool.submit(decoder.decode) for _ in range(5)]
        packets = [packet for _ in range(5) for packet in decoder.recode_batch(16)]
    assert all(decoding.result() == data for decoding in decodings)
    assert packets == encoder.combine([packet.kernel for packet in packets])
