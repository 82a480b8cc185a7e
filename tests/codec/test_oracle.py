"""Every path of the backend against explicit circulant matrices."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftcast.codec import Code, Decoder, Encoder, Packet, backend
from shiftcast.codec.code import BLOCK_LENGTHS
from support import circulant

PATHS = [backend.load(name) for name in backend.available()]


def on_every_path():
    """The oracle is the slow part, so its answer is worked out once for all the paths."""
    for path in PATHS:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(backend, "active", path)
            yield path.name


def holding(code, packets):
    decoder = Decoder(code)
    for packet in packets:
        decoder.add(packet)
    return decoder


def as_packets(code, units, matrices):
    return [
        Packet(circulant.header(code, matrix), circulant.payload(code, unit))
        for unit, matrix in zip(units, matrices, strict=True)
    ]


def check_hops(code, seed, hops):
    """The oracle carries all L lanes from hop to hop; the codec drops one each time and must still agree."""
    rng = random.Random(seed)
    data = rng.randbytes(code.generation_bytes)
    source = circulant.source_units(code, data)
    kernels = [circulant.random_kernel(code, rng) for _ in range(code.generation_size + 2)]
    matrices = [circulant.kernel_matrix(code, kernel) for kernel in kernels]
    units = [circulant.product(source, matrix) for matrix in matrices]
    packets = as_packets(code, units, matrices)
    for name in on_every_path():
        assert Encoder(code, data).combine(kernels) == packets, name
        assert Encoder(code, data).combine(kernels[:1]) == packets[:1], name

    for _ in range(hops):
        useful = [packets.index(packet) for packet in holding(code, packets).packets]
        assert len(useful) == circulant.rank(code, [packet.kernel for packet in packets])
        if not useful:
            return
        recipes = [bytes(rng.randint(0, code.block_length) for _ in useful) for _ in packets]
        units = [circulant.recode(code, [units[index] for index in useful], recipe) for recipe in recipes]
        matrices = [
            circulant.recode(code, [matrices[index] for index in useful], recipe) for recipe in recipes
        ]
        received, packets = packets, as_packets(code, units, matrices)
        for name in on_every_path():
            relay = holding(code, received)
            assert relay.combine(recipes) == packets, name
            assert relay.combine(recipes[:1]) == packets[:1], name
            if relay.rank == code.generation_size:
                assert relay.decode() == data, name


@pytest.mark.parametrize("block_length", BLOCK_LENGTHS)
@settings(derandomize=True, database=None, deadline=None, max_examples=5)
@given(size=st.integers(1, 4), lane_bytes=st.integers(1, 140), short=st.integers(0, 59), seed=st.integers(0))
def test_packets_match_circulant_matrices_over_three_hops(block_length, size, lane_bytes, short, seed):
    lanes = block_length - 1
    check_hops(Code(block_length, size, lanes * lane_bytes - short % lanes), seed, hops=3)


@pytest.mark.parametrize("block_length", [3, 5, 11, 13, 19])
def test_more_rows_than_one_pass_takes_match_the_matrices(block_length):
    lane_bytes = {3: 300, 5: 140}.get(block_length, 66)
    check_hops(Code(block_length, 35, (block_length - 1) * lane_bytes - 1), seed=block_length, hops=1)


@pytest.mark.parametrize("shape", [(5, 17, 1024), (5, 24, 1200), (5, 50, 601), (3, 24, 1100)], ids=str)
def test_recodings_made_two_at_a_time_match_the_matrices(shape):
    check_hops(Code(*shape), seed=1, hops=1)


@pytest.mark.parametrize("block_length", [3, 5, 11, 13, 19])
def test_payloads_of_many_tiles_match_the_matrices(block_length):
    check_hops(Code(block_length, 3, 4099), seed=2, hops=1)


@pytest.mark.parametrize("block_length", [3, 5, 11, 13])
def test_every_ring_element_multiplies_as_its_matrix(block_length):
    code = Code(block_length, 1, block_length - 1)
    data = random.Random(1).randbytes(code.symbol_size)
    source = circulant.source_units(code, data)
    kernels = [element.to_bytes(code.header_size, "little") for element in range(1 << block_length)]
    basis = [circulant.product(source, circulant.recipe_matrix(code, s + 1)) for s in range(block_length)]
    expected = [0]
    for units in basis:
        term = int.from_bytes(circulant.payload(code, units))
        expected += [value ^ term for value in expected]
    for name in on_every_path():
        packets = Encoder(code, data).combine(kernels)
        assert [int.from_bytes(packet.payload) for packet in packets] == expected, name


@pytest.mark.parametrize("symbol_size", [1, 3, 4, 255, 256, 257, 509, 511, 512, 513, 767, 768, 1023, 1200])
def test_sizes_around_a_block_and_a_tile_match_the_matrices(symbol_size):
    check_hops(Code(5, 4, symbol_size), seed=symbol_size, hops=2)
