import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftcast.codec import Code, Decoder, Encoder, backend, headers
from shiftcast.codec.code import BLOCK_LENGTHS
from shiftcast.codec.span import Span, shifted_kernel, unit_kernel
from support import circulant

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
small_codes = st.builds(Code, st.sampled_from([3, 5, 11, 13]), st.integers(1, 14), st.just(8))
any_codes = st.builds(Code, st.sampled_from(BLOCK_LENGTHS), st.integers(1, 40), st.just(8))
seeds = st.integers(0, 2**64 - 1)


def overlapping_sets(code, rng):
    """Two lists of kernels from one subspace, with repeats and both forms of zero."""
    zeros = [bytes(code.header_size), ((1 << code.block_length) - 1).to_bytes(code.header_size, "little")]
    count = rng.randint(1, code.generation_size)
    common = b"".join(circulant.random_kernel(code, rng) for _ in range(count))
    recipes = [bytes(rng.randint(0, code.block_length) for _ in range(count)) for _ in range(2 * count)]
    pool = zeros + [shifted_kernel(code, common, recipe) for recipe in recipes]
    return [rng.choices(pool, k=rng.randint(0, code.generation_size)) for _ in range(2)]


def span_of(code, kernels, kind=Span):
    span = kind(code)
    for kernel in kernels:
        span.add(kernel)
    return span


@seeded
@given(small_codes, seeds)
def test_rank_and_membership_match_the_binary_matrices(code, seed):
    held, others = overlapping_sets(code, random.Random(seed))
    span = span_of(code, held)
    assert span.rank == circulant.rank(code, held)
    for kernel in others[:3]:
        assert span.contains(kernel) == (circulant.rank(code, [*held, kernel]) == span.rank)
    assert span.rank + span.extend(b"".join(others)) == circulant.rank(code, held + others) == span.rank


@seeded
@given(small_codes, seeds, st.integers(0, 16), st.booleans())
def test_draw_gives_fewer_only_when_the_neighbour_has_no_more(code, seed, count, mixed):
    held, theirs = overlapping_sets(code, random.Random(seed))
    span = span_of(code, held)
    before = span.rank
    on_offer = circulant.rank(code, held + theirs) - before
    drawn = span.draw(b"".join(theirs), count, seed, mixed)
    assert len(drawn) == min(count, on_offer)
    assert span.rank == before + len(drawn) == circulant.rank(code, held + [kernel for _, kernel in drawn])
    for shifts, kernel in drawn:
        assert shifted_kernel(code, b"".join(theirs), shifts) == kernel
        assert len(shifts) - shifts.count(0) >= min(2, len(theirs)) if mixed else sum(shifts) == 1


@seeded
@given(small_codes, seeds, st.booleans())
def test_a_relay_returns_the_very_kernels_that_were_drawn(code, seed, mixed):
    held, theirs = overlapping_sets(code, random.Random(seed))
    relay = Decoder(code)
    for packet in Encoder(code, b"data").combine(theirs):
        relay.add(packet)
    announced = bytearray().join(packet.kernel for packet in relay.packets)
    drawn = span_of(code, held).draw(announced, 4, seed, mixed=mixed)
    answers = relay.combine([shifts for shifts, _ in drawn])
    assert [packet.kernel for packet in answers] == [kernel for _, kernel in drawn]


@seeded
@given(any_codes, seeds, st.booleans())
def test_c_and_python_agree_on_every_draw(code, seed, mixed):
    rng = random.Random(seed)
    held, theirs = overlapping_sets(code, rng)
    noise = rng.randbytes(code.header_size * min(2, code.generation_size))

    def history(kind):
        span = span_of(code, held, kind)
        return [
            span.draw(b"".join(theirs), 3, seed, mixed),
            span.copy().draw(noise, 2, seed, mixed),
            span.copy().extend(noise),
            span.draw_whole(3, seed, mixed),
            [span.contains(kernel) for kernel in theirs],
            span.rank,
        ]

    assert history(Span) == history(headers.Span)


@pytest.mark.parametrize("mixed", [True, False])
def test_draw_whole_fills_the_span(path, mixed):
    code = Code(5, 16, 8)
    held = [unit_kernel(code, index) for index in range(6)]
    span = span_of(code, held, path.span)
    kernels = span.draw_whole(4, 1, mixed) + span.draw_whole(99, 2, mixed)
    assert len(kernels) == 10
    assert span.rank == circulant.rank(code, held + kernels) == 16
    assert mixed or sorted(kernels) == sorted(unit_kernel(code, index) for index in range(6, 16))


def test_draws_use_zero_and_every_shift_about_equally():
    code = Code(5, 8, 8)
    units = b"".join(unit_kernel(code, index) for index in range(8))
    shifts = b"".join(Span(code).draw(units, 1, seed)[0][0] for seed in range(750))
    assert all(900 < shifts.count(byte) < 1100 for byte in range(6))


def test_packets_that_the_asker_has_already_get_random_kernels_too(path):
    code = Code(5, 8, 8)
    units = [unit_kernel(code, index) for index in range(8)]
    asker = span_of(code, units[:7], path.span)
    partial = [asker.copy().draw(b"".join(units), 1, seed)[0][1] for seed in range(600)]
    whole = [asker.copy().draw_whole(1, seed)[0] for seed in range(600)]
    for kernels in partial, whole:
        for column in range(7):
            components = Counter(int.from_bytes(each, "little") >> 5 * column & 31 for each in kernels)
            assert components.keys() == {0, 1, 2, 4, 8, 16}
            assert all(65 < count < 135 for count in components.values())


def test_a_copy_grows_apart_from_its_original(path):
    code = Code(5, 4, 8)
    span = span_of(code, [unit_kernel(code, 0)], path.span)
    copy = span.copy()
    assert copy.add(unit_kernel(code, 1)) and copy.contains(unit_kernel(code, 0))
    assert (span.rank, copy.rank) == (1, 2)
    assert not span.contains(unit_kernel(code, 1))


def test_stray_bits_in_an_announcement_are_ignored(path):
    code = Code(5, 1, 8)
    assert path.span(code).draw(b"\xe0", 1, 0) == []
    assert path.span(code).draw(b"\xe3", 1, 0, False) == [(b"\1", b"\3")]


@pytest.mark.parametrize("length", [1, 4, 15])
def test_announcements_of_the_wrong_length_are_refused(path, length):
    span = path.span(Code(5, 4, 8))
    with pytest.raises(ValueError, match="up to 4 kernels of 3 bytes"):
        span.draw(bytes(length), 1, 0)
    with pytest.raises(ValueError, match="up to 4 kernels of 3 bytes"):
        span.extend(bytes(length))
    for method in (span.add, span.contains):
        with pytest.raises(ValueError, match="kernel of 3 bytes"):
            method(bytes(length))


def test_span_comes_from_the_path_in_use():
    assert Span is backend.active.span
