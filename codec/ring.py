"""The ring GF(2)[x]/(x^L + 1), for any L. An element is an int whose bit j is the coefficient of x^j.

x^s stands for the paper's C^s, the circular shift by s.
"""


def shift(element: int, amount: int, block_length: int) -> int:
    """The element times x^amount. A negative amount shifts the other way."""
    amount %= block_length
    return (element << amount | element >> (block_length - amount)) & ((1 << block_length) - 1)


def shifts_of(element: int) -> list[int]:
    """The exponents of the element's terms, ascending."""
    return [exponent for exponent in range(element.bit_length()) if element >> exponent & 1]
