"""Sums of powers of the cyclic permutation matrix C. A kernel is an int whose bit j stands for C^j."""

from typing import NamedTuple

import numpy as np

from .. import ring
from .binary import Matrix, from_columns
from .errors import DesignError


class Diagonalisation(NamedTuple):
    """circulant = vandermonde * diag(eigenvalues) * inverse, over the field GF(2)[x]/(modulus), where alpha = x."""

    modulus: int
    vandermonde: list[list[int]]
    eigenvalues: list[int]
    inverse: list[list[int]]


def circulant(kernel: int, block_length: int) -> Matrix:
    """The L x L matrix. A row vector times C moves each of its bits one place to the right."""
    check_kernel(kernel, block_length)
    index = np.arange(block_length)
    return from_columns([kernel], block_length).ravel().take(index - index[:, None])


def circulant_rank(kernel: int, block_length: int) -> int:
    """L less the degree of gcd(kernel, x^L + 1), for any L."""
    check_kernel(kernel, block_length)
    return block_length - (_gcd(kernel, 1 << block_length | 1).bit_length() - 1)


def diagonalise(kernel: int, block_length: int) -> Diagonalisation:
    """Lemma 1, for any odd L."""
    check_kernel(kernel, block_length)
    if block_length % 2 == 0:
        raise DesignError(f"Lemma 1 needs an odd block length, not {block_length}")
    modulus, span = _minimal_polynomial(block_length), range(block_length)
    powers = [divide(1 << exponent, modulus)[1] for exponent in span]
    eigenvalues = [0] * block_length
    for shift in ring.shifts_of(kernel):
        for index in span:
            eigenvalues[index] ^= powers[shift * index % block_length]
    return Diagonalisation(
        modulus,
        [[powers[row * column % block_length] for column in span] for row in span],
        eigenvalues,
        [[powers[-row * column % block_length] for column in span] for row in span],
    )


def check_kernel(kernel: int, block_length: int) -> None:
    if block_length < 1 or kernel < 0 or kernel >> block_length:
        raise DesignError(f"a kernel at block length {block_length} is an int of at most that many bits")


def kernel_text(kernel: int) -> str:
    """As the paper writes it, such as I+C^3."""
    names = {0: "I", 1: "C"}
    return "+".join(names.get(shift, f"C^{shift}") for shift in ring.shifts_of(kernel)) or "0"


def divide(dividend: int, divisor: int) -> tuple[int, int]:
    """The quotient and remainder of two polynomials."""
    quotient = 0
    while (gap := dividend.bit_length() - divisor.bit_length()) >= 0:
        quotient |= 1 << gap
        dividend ^= divisor << gap
    return quotient, dividend


def _gcd(left: int, right: int) -> int:
    while right:
        left, right = right, divide(left, right)[1]
    return left


def _minimal_polynomial(order: int) -> int:
    """An irreducible factor of x^order + 1 whose roots have exactly that order."""
    factor = 1 << order | 1
    for lower in range(1, order):
        if order % lower == 0:
            factor = divide(factor, _gcd(factor, 1 << lower | 1))[0]
    # The sum of x^j over a cyclotomic coset is idempotent, and those sums tell all the factors apart.
    for start in range(1, order):
        idempotent, exponent = 0, start
        while not idempotent >> exponent & 1:
            idempotent |= 1 << exponent
            exponent = 2 * exponent % order
        if (common := _gcd(factor, idempotent)) != 1:
            factor = common
    return factor
