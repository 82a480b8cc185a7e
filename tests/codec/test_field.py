import random

import numpy as np
import pytest

from shiftcast.codec import field, ring
from shiftcast.codec.vectors import Vectors
from support import circulant


def matrix(element, length):
    return circulant.circulant(np.array([element >> bit & 1 for bit in range(length)]))


def test_valid_lengths_are_the_primes_with_primitive_root_two():
    valid = list(filter(field.is_valid_block_length, range(102)))
    assert valid == [3, 5, 11, 13, 19, 29, 37, 53, 59, 61, 67, 83, 101]
    assert [field.next_block_length(minimum) for minimum in (0, 5, 6, 62)] == [3, 5, 11, 67]


@pytest.mark.parametrize("length", [4, 5, 9, 67])
def test_ring_products_are_products_of_circulants(length):
    rng = random.Random(length)
    for _ in range(10):
        left, right = rng.getrandbits(length), rng.getrandbits(length)
        expected = circulant.product(matrix(left, length), matrix(right, length))
        assert (matrix(Vectors(length, 1).times(left, right), length) == expected).all()
        assert ring.shift(ring.shift(left, 3, length), -3, length) == left


@pytest.mark.parametrize("length", [3, 5, 13, 61, 101])
def test_every_non_zero_element_has_an_inverse_and_a_light_form(length):
    rng = random.Random(length)
    for _ in range(50):
        element = rng.randrange(1, (1 << length) - 1)
        assert Vectors(length, 1).scale(element, field.inverse(element, length)) == 1
        light = field.light_form(element, length)
        assert light.bit_count() <= (length - 1) // 2
        assert field.reduce(light, length) == field.reduce(element, length) < 1 << (length - 1)


@pytest.mark.parametrize(("element", "length"), [(0, 5), (0b11111, 5), (0b1011, 7)])
def test_zero_and_zero_divisors_have_no_inverse(element, length):
    with pytest.raises(ZeroDivisionError):
        field.inverse(element, length)
