"""Propositions 6 and 9, by a search of every (L, L) code.

At rate 1 the source matrix and every kernel on a single path must be invertible, so they change nothing. What
is left to choose is the pair of kernels on each coding edge, and only the subspace that a pair gives matters.
"""

from functools import cache
from itertools import combinations, permutations, product

import pytest

from shiftcast.codec.design import Network, circulant, combination, swirl
from shiftcast.codec.design.binary import columns_of, rank
from support.networks import graph_of


def circulants(length):
    return [columns_of(circulant(kernel, length)) for kernel in range(1 << length)]


def permutation_matrices(length):
    return [[0] * length, *permutations(1 << row for row in range(length))]


def all_matrices(length):
    return list(product(range(1 << length), repeat=length))


def subspaces(kernels, length, first, second):
    """A basis for each different subspace of full rank that an edge fed by two units can carry."""
    found = {}
    for left, right in product(kernels, repeat=2):
        columns = tuple(a << first * length | b << second * length for a, b in zip(left, right, strict=True))
        span = {0}
        for column in columns:
            span |= {column ^ each for each in span}
        if len(span) == 1 << length:
            found.setdefault(frozenset(span), columns)
    return list(found.values())


def solvable(network, kernels, length):
    groups = [{edge.tail for edge in network.inputs(receiver)} for receiver in network.receivers]
    feeders = [node for node in network.nodes if any(node in group for group in groups)]
    first = network.outputs("s")

    def units_into(feeder):
        [entering] = network.inputs(feeder)
        edges = network.inputs(entering.tail)
        return [first.index(edge if edge.tail == "s" else network.inputs(edge.tail)[0]) for edge in edges]

    @cache
    def independent(bases):
        return rank(sum(bases, ()), len(first) * length) == len(bases) * length

    options = [subspaces(kernels, length, *units_into(feeder)) for feeder in feeders]
    # Every subset of a receiver's edges must be independent. Pairs and triples fail early, so they come first.
    sets = {
        tuple(sorted(map(feeders.index, part)))
        for group in groups
        for size in range(2, len(group) + 1)
        for part in combinations(group, size)
    }
    checks = [sorted((each for each in sets if each[-1] == last), key=len) for last in range(len(feeders))]

    def extend(chosen):
        return len(chosen) == len(feeders) or any(
            all(
                independent(tuple((*chosen, option)[index] for index in each)) for each in checks[len(chosen)]
            )
            and extend((*chosen, option))
            for option in options[len(chosen)]
        )

    return extend(())


@pytest.mark.parametrize("kind", [circulants, permutation_matrices])
@pytest.mark.parametrize("length", [1, 2, 3, 4])
def test_neither_shifts_nor_permutations_reach_rate_1_on_the_4_2_combination_network(kind, length):
    assert solvable(combination(3, 2), kind(length), length)
    assert not solvable(combination(4, 2), kind(length), length)


@pytest.mark.parametrize("kind", [circulants, permutation_matrices])
@pytest.mark.parametrize("length", [1, 2, 3])
def test_neither_shifts_nor_permutations_reach_rate_1_on_the_swirl_network(kind, length):
    assert not solvable(swirl(4), kind(length), length)


def test_the_search_finds_solutions_that_exist():
    assert solvable(combination(4, 2), all_matrices(2), 2)
    ring = "s-u1 s-u2 s-u3 u1-v1 u2-v1 u2-v2 u3-v2 u3-v3 u1-v3 v1-w1 v1-w2 v2-w3 v3-w4"
    receivers = " w1-x w2-x w3-x w1-y w3-y w4-y"
    assert solvable(Network.multicast(graph_of(ring + receivers)), circulants(2), 2)


@pytest.mark.parametrize(
    ("kind", "lengths"), [(circulants, range(1, 8)), (permutation_matrices, range(1, 6))]
)
def test_no_two_invertible_kernels_have_an_invertible_sum(kind, lengths):
    for length in lengths:
        invertible = [each for each in kind(length) if rank(each, length) == length]
        assert invertible
        for left, right in combinations(invertible, 2):
            assert rank(map(int.__xor__, left, right), length) < length
