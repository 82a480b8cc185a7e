"""The ring modulo 1 + x + ... + x^(L-1): the field GF(2^(L-1)) when L is a prime with primitive root 2.

Every function takes any ring element. An element and its complement are the same field element.
"""

from itertools import count


def is_valid_block_length(block_length: int) -> bool:
    """Whether 2 has order L-1 modulo L, which also makes L prime."""
    if block_length < 3:
        return False
    power = 1
    for order in range(1, block_length):
        power = power * 2 % block_length
        if power == 1:
            return order == block_length - 1
    return False


def next_block_length(minimum: int) -> int:
    """The smallest valid length that is at least `minimum`."""
    return next(filter(is_valid_block_length, count(max(minimum, 3))))


def reduce(element: int, block_length: int) -> int:
    """The form of degree below L-1, in which equal field elements are equal ints."""
    return element ^ ((1 << block_length) - 1) if element >> (block_length - 1) else element


def light_form(element: int, block_length: int) -> int:
    """The form with at most (L-1)/2 terms, which costs the fewest shifts."""
    return element ^ ((1 << block_length) - 1) if element.bit_count() > block_length // 2 else element


def inverse(element: int, block_length: int) -> int:
    """The reduced inverse, by Euclid's algorithm. ZeroDivisionError if there is none."""
    remainder, factor = reduce(element, block_length), 1
    other, other_factor = (1 << block_length) - 1, 0
    while remainder != 1:
        if remainder == 0:
            raise ZeroDivisionError(f"{element:#b} has no inverse at block length {block_length}")
        if remainder.bit_length() < other.bit_length():
            remainder, factor, other, other_factor = other, other_factor, remainder, factor
        gap = remainder.bit_length() - other.bit_length()
        remainder ^= other << gap
        factor ^= other_factor << gap
    return factor
