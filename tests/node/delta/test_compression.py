"""The format of a compressed generation, and the limit on what it expands to."""

import tracemalloc
from random import Random

import pytest

from shiftcast.node.delta import planes
from shiftcast.node.delta.compression import WIDTHS, WORTHWHILE, compress, estimate, expand, zstd
from support.trees import floats, noise, prose

M = 1 << 20


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("size", [4, 5, 7, 4096, 100_003])
def test_any_length_comes_back(width, size):
    data = prose(size)
    assert expand(compress(data, 3, width), size) == data


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("words", [1, 2, 3, 33, 1000])
def test_c_and_python_make_the_same_planes(width, words):
    data = memoryview(noise(width * words, words))
    fast, slow, back, again = (memoryview(bytearray(len(data))) for _ in range(4))
    planes.split(data, fast, width)
    planes.split_in_python(data, slow, width)
    planes.join(slow, back, width)
    planes.join_in_python(fast, again, width)
    assert planes.split is not planes.split_in_python
    assert (fast, back, again) == (slow, data, data)


def test_the_planes_are_those_of_the_format():
    grouped = memoryview(bytearray(4))
    planes.split(memoryview(bytes([0x81, 0x02, 0x03, 0x84])), grouped, 2)
    assert bytes(grouped) == bytes([0x03, 0x06, 0x05, 0x08])


@pytest.mark.parametrize("offset", range(4))
@pytest.mark.parametrize(("width", "most"), [(2, 0.67), (4, 0.84)])
def test_floats_are_found_wherever_they_begin(offset, width, most):
    data = bytes(offset) + floats(M, width)
    assert estimate(data).width == width
    assert len(compress(data, 1, width)) < most * len(data)


def test_text_is_left_in_order_and_noise_alone():
    assert estimate(prose(M)).width == 1
    assert estimate(noise(M)).share > WORTHWHILE


@pytest.mark.parametrize("frames", [1, 2, 4, 1000])
def test_a_bomb_is_refused_at_the_stated_size(frames):
    bomb = zstd.compress(bytes(64 * M)) * frames
    tracemalloc.start()
    try:
        assert expand(bomb, M) is None
        assert tracemalloc.get_traced_memory()[1] < 3 * M + len(bomb)
    finally:
        tracemalloc.stop()


def test_nothing_but_the_exact_size_in_whole_frames_passes():
    one = compress(b"abcd" * 100, 1, 1)
    for data, size in (one, 399), (one, 401), (one[:-1], 400), (one + b"x", 400), (one * 3, 1200), (b"", 0):
        assert expand(data, size) is None
    assert expand(compress(b"", 1, 1) * 4, 0) is None


@pytest.mark.parametrize("width", WIDTHS)
def test_damage_gives_nothing_or_the_stated_size(width):
    rng, good = Random(width), compress(floats(20_000), 1, width)
    for _ in range(300):
        data = bytearray(good)
        data[rng.randrange(rng.choice([16, len(data)]))] = rng.randrange(256)
        view = expand(data, 20_000)
        assert view is None or len(view) == 20_000
