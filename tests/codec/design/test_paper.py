"""The paper's worked examples and its lemmas."""

import itertools

import numpy as np
import pytest

from shiftcast.codec import field
from shiftcast.codec.design import (
    DesignError,
    Edge,
    FractionalCode,
    Network,
    NoSolutionError,
    ShiftCode,
    Unit,
    circulant,
    circulant_rank,
    combination,
    diagonalise,
    lift,
)
from shiftcast.codec.design.binary import columns_of, product, rank
from shiftcast.codec.design.circulants import divide
from shiftcast.codec.vectors import Vectors
from support import circulant as oracle
from support.networks import graph_of

ONE, C1, C2, C3, C4 = (1 << shift for shift in range(5))
E1, E2 = Edge("s", "r", 0), Edge("s", "r", 1)
PRINTED = {
    "t1": [[ONE, ONE], [0, ONE]],
    "t2": [[ONE, C4], [0, C4]],
    "t3": [[ONE, C4 | C2], [0, C4 | C2]],
    "t4": [[C4 | C2, C3 | C1], [C3 | C1, C3 | C1]],
    "t5": [[C4 | C3, C2 | C1], [C2 | C1, C2 | C1]],
    "t6": [[C4 | C2, C2 | ONE], [C3 | C1, C2 | ONE]],
}
CORRECTED = PRINTED | {"t3": [[ONE, C3], [0, C3]]}


def bits(text):
    return np.array([list(map(int, row)) for row in text.split()], np.uint8)


def three_node_code(decoder=None, mix="010 000 011"):
    network = Network.multicast(graph_of("s-r s-r r-t r-t"))
    e1, e2, e3, e4 = network.edges
    kernels = {e3: {e1: bits(mix)}, e4: {e2: bits("010 000 011")}}
    source = {"s": bits("100000 000100 001000 000001")}
    return FractionalCode(network, 2, 3, source, kernels, None if decoder is None else {"t": decoder})


def combination_kernels():
    network = combination(4, 2)
    kernels = {edge: {Edge("r", edge.tail): ONE} for edge in network.edges if edge.tail.startswith("u")}
    for edge, second in zip(network.outputs("r"), (0, ONE, C1, C2), strict=True):
        kernels[edge] = {E1: ONE, E2: second}
    return network, kernels


def decoders(network, matrices):
    return {
        receiver: [
            dict(zip(network.inputs(receiver), column, strict=True)) for column in zip(*rows, strict=True)
        ]
        for receiver, rows in matrices.items()
    }


def test_the_three_node_example_is_a_2_3_fractional_solution():
    printed = bits("0000 1000 1010 0000 0100 0101")
    code = three_node_code(printed)
    assert code.failures() == three_node_code().failures() == []
    arriving = np.hstack([code.global_kernels[edge] for edge in code.network.inputs("t")])
    # The paper prints a stray 1 in column 2 of the last row, though it has K(e2,e3) = 0.
    assert arriving.tolist() == bits("010000 000000 011000 000010 000000 000011").tolist()
    for m11, m12, m21, m22 in itertools.product((0, 1), repeat=4):
        sent = oracle.product(oracle.product(np.array([[m11, m12, m21, m22]]), code.source_matrix), arriving)
        assert sent.tolist() == [[0, m11 ^ m21, m21, 0, m12 ^ m22, m22]]
        assert oracle.product(sent, printed).tolist() == [[m11, m12, m21, m22]]


def test_the_verifier_rejects_a_wrong_decoder_and_a_lossy_kernel():
    assert three_node_code(bits("0000 1000 0010 0000 0100 0101")).failures() == ["t"]
    with pytest.raises(NoSolutionError, match="'t' cannot decode"):
        three_node_code(mix="010 000 010").verify()
    with pytest.raises(DesignError, match="must be 3 x 3"):
        three_node_code(mix="01 00")


def test_the_combination_example_decodes_once_d3_is_corrected():
    network, kernels = combination_kernels()
    with pytest.raises(NoSolutionError, match=r"^receiver 't3' cannot decode$"):
        ShiftCode(network, 5, kernels, decoders(network, PRINTED))
    code = ShiftCode(network, 5, kernels, decoders(network, CORRECTED))
    assert code.degree == 1
    assert [code.global_kernel(edge) for edge in network.outputs("r")] == [(1, 0), (1, 1), (1, C1), (1, C2)]
    binary = code.fractional()
    assert binary.failures() == []
    fold = np.kron(np.eye(2), np.vstack([np.ones(4), np.eye(4)]))
    printed = {
        receiver: oracle.product(np.block([[circulant(each, 5) for each in row] for row in rows]), fold)
        for receiver, rows in PRINTED.items()
    }
    assert FractionalCode(network, 4, 5, {"s": binary.source_matrix}, binary.kernels, printed).failures() == [
        "t3"
    ]


def test_lifting_the_scalar_example_finds_the_papers_decoders():
    network, kernels = combination_kernels()
    expected = ShiftCode(network, 5, kernels, decoders(network, CORRECTED))
    assert lift(network, 5, kernels).decoders == expected.decoders


def test_lifting_names_the_receivers_that_a_scalar_code_fails():
    network, kernels = combination_kernels()
    kernels[Edge("r", "u4")] = {E1: C1, E2: C2}
    with pytest.raises(NoSolutionError, match="receiver 't6' cannot"):
        lift(network, 5, kernels)
    with pytest.raises(DesignError, match="does not enter 'u1'"):
        lift(network, 5, kernels | {Edge("u1", "t1"): {E1: 1}})


@pytest.mark.parametrize("length", [3, 5, 13, 101])
def test_theorem_4_holds_with_two_sources_and_different_demands(length):
    graph = graph_of("a-c b-c c-d d-x d-y a-y b-x d-z a-z")
    network = Network(graph, {"a": 1, "b": 1}, {"x": "a", "y": "b", "z": "ab"})
    heavy = (1 << length) - 1 ^ C1
    kernels = {edge: dict.fromkeys(network.inputs(edge.tail), heavy) for edge in network.edges}
    kernels[Edge("a", "c")] = {Unit("a", 0): ONE | C2}
    code = lift(network, length, kernels)
    assert code.degree <= length // 2
    assert code.fractional().failures() == []
    assert code.carry([b"first", b"other"]) == {"x": [b"first"], "y": [b"other"], "z": [b"first", b"other"]}


def test_a_scalar_solution_in_another_basis_lifts_with_its_decoders():
    """Over x^4 + x + 1, the product of x and x^3 + 1 is 1."""
    network = Network.multicast(graph_of("s-r r-t"))
    kernels, inverse = {Edge("r", "t"): {Edge("s", "r"): 0b10}}, {"t": [{Edge("r", "t"): 0b1001}]}
    assert lift(network, 5, kernels, inverse, modulus=0b10011).carry([b"data"]) == {"t": [b"data"]}
    with pytest.raises(NoSolutionError):
        lift(network, 5, kernels, inverse)
    for modulus in (0b10101, 0b1011):
        with pytest.raises(DesignError, match="irreducible"):
            lift(network, 5, kernels, modulus=modulus)


@pytest.mark.parametrize("length", range(1, 9))
def test_rank_by_gcd_agrees_with_elimination_for_every_circulant(length):
    for kernel in range(1 << length):
        matrix = oracle.circulant(np.array([kernel >> shift & 1 for shift in range(length)]))
        assert np.array_equal(circulant(kernel, length), matrix)
        assert circulant_rank(kernel, length) == rank(columns_of(matrix), length)


@pytest.mark.parametrize(("length", "field_bits"), [(1, 1), (3, 2), (5, 4), (7, 3), (9, 6), (15, 4), (17, 8)])
def test_lemma_1_diagonalises_circulants_in_the_smallest_field(length, field_bits):
    times = Vectors(99, 1).times
    for kernel in (1, C1 % (1 << length), 0b1011 % (1 << length)):
        modulus, left, eigenvalues, right = diagonalise(kernel, length)
        total = np.zeros((length, length), int)
        for row, column, index in itertools.product(range(length), repeat=3):
            term = times(times(left[row][index], eigenvalues[index]), right[index][column])
            total[row, column] ^= divide(term, modulus)[1]
        assert np.array_equal(total, circulant(kernel, length))
        assert modulus.bit_length() - 1 == field_bits
    assert (modulus == (1 << length) - 1) == field.is_valid_block_length(length)


@pytest.mark.parametrize("shape", [(3, 300, 5), (70, 301, 65), (64, 64, 64)])
def test_the_packed_matrix_product_agrees_with_the_plain_one(shape):
    rng = np.random.default_rng(0)
    left, right = rng.integers(0, 2, shape[:2], np.uint8), rng.integers(0, 2, shape[1:], np.uint8)
    assert np.array_equal(product(left, right), left.astype(int) @ right.astype(int) % 2)
