"""Theorem 4: from a scalar solution over GF(2^(L-1)) to a circular-shift solution."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import xor

from .. import field
from ..vectors import Vectors, solve
from .binary import Basis
from .circulants import check_kernel, divide
from .errors import DesignError, NoSolutionError, listed
from .fractional import completed
from .network import Edge, Network
from .shiftcode import ShiftCode, Terms, check_block_length, propagate

_ROOT_ATTEMPTS = 64  # in a field, each fails with probability 1/L


def lift(
    network: Network,
    block_length: int,
    kernels: Mapping[Edge, Terms],
    decoders: Mapping[str, Sequence[Terms]] | None = None,
    *,
    modulus: int | None = None,
) -> ShiftCode:
    """The circular-shift solution of degree at most (L-1)/2 that a scalar solution induces, on any network.

    A scalar is an int whose bit j is the coefficient of alpha^j, for a primitive L-th root of unity alpha; or,
    with `modulus`, of x^j in GF(2)[x]/(modulus). Decoders that are not given are solved for.
    """
    check_block_length(block_length)
    convert = _change_of_basis(modulus, block_length) if modulus is not None else None

    def light(terms: Terms) -> Terms:
        for scalar in terms.values():
            check_kernel(scalar, block_length)
        return {
            given: field.light_form(convert(scalar) if convert else scalar, block_length)
            for given, scalar in terms.items()
        }

    shifts = {edge: light(terms) for edge, terms in completed(network, kernels, 1).items()}
    columns = {receiver: list(map(light, given)) for receiver, given in (decoders or {}).items()}
    if missing := [receiver for receiver in network.receivers if receiver not in columns]:
        vectors = Vectors(block_length, len(network.units))
        found = propagate(network, shifts, vectors)
        for receiver in missing:
            inputs, wanted = network.inputs(receiver), network.wanted(receiver)
            solved = solve(vectors, [found[given] for given in inputs], [found[unit] for unit in wanted])
            lights = ([field.light_form(scalar, block_length) for scalar in column] for column in solved)
            columns[receiver] = [dict(zip(inputs, column, strict=True)) for column in lights]
        if failures := [receiver for receiver in missing if not columns[receiver]]:
            raise NoSolutionError(
                f"the scalar code is no solution: receiver {listed(failures)} cannot decode"
            )
    return ShiftCode(network, block_length, shifts, columns)


def _change_of_basis(modulus: int, length: int) -> Callable[[int], int]:
    """Finds a root of 1 + x + ... + x^(L-1) in the other field, and writes its elements in powers of that root."""
    polynomials = Vectors(2 * length, 1)  # so long that no product wraps round

    def multiply(left: int, right: int) -> int:
        return divide(polynomials.times(left, right), modulus)[1]

    for base in range(2, 2 + _ROOT_ATTEMPTS) if modulus >> length - 1 == 1 else ():
        root = 1
        for bit in f"{((1 << length - 1) - 1) // length:b}":
            root = multiply(multiply(root, root), base if bit == "1" else 1)
        powers = [1]
        while len(powers) < length:
            powers.append(multiply(powers[-1], root))
        if not reduce(xor, powers):
            basis = Basis(powers[:-1])
            return lambda scalar: basis.express(divide(scalar, modulus)[1]) or 0
    raise DesignError(f"the modulus must be an irreducible polynomial of degree {length - 1}")
