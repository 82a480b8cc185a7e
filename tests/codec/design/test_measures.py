"""Section V's random codes, and the counts behind Tables I and III."""

import pytest

from shiftcast.codec.design import (
    DesignError,
    Network,
    butterfly,
    combination,
    construct,
    random_code,
    success_rate,
    tables,
)
from shiftcast.codec.design.operations import (
    ScalarMachine,
    ShiftMachine,
    VectorMachine,
    count,
    count_heaviest,
)
from shiftcast.codec.design.randomised import wilson
from support.networks import graph_of


@pytest.mark.parametrize("kind", ["shift", "permutation"])
@pytest.mark.parametrize("every_node", [False, True])
def test_a_trial_succeeds_exactly_when_its_code_passes_the_verifier(kind, every_node):
    verdicts = set()
    for seed in range(25):
        config = {"seed": seed, "every_node": every_node}
        solves = not random_code(butterfly(), 5, 8, kind, **config).failures()
        assert success_rate(butterfly(), 5, 8, kind, trials=1, **config).successes == solves
        verdicts.add(solves)
    assert verdicts == {False, True}


@pytest.mark.parametrize(("kind", "not_zero"), [("shift", 3 / 4), ("permutation", 6 / 7)])
def test_the_rate_on_a_single_path_is_its_exact_probability(kind, not_zero):
    full_rank = (1 - 1 / 8) * (1 - 2 / 8)
    rate = success_rate(Network.multicast(graph_of("s-r r-t")), 2, 3, kind, trials=4000, every_node=True)
    assert rate.rate == pytest.approx(full_rank * not_zero, abs=0.025)


def test_wilsons_interval_has_its_known_values():
    assert wilson(81, 263)[3:] == pytest.approx((0.2553, 0.3662), abs=1e-4)
    assert wilson(0, 20)[3:] == pytest.approx((0, 0.1611), abs=1e-4)


def test_endless_experiments_are_refused():
    with pytest.raises(DesignError, match="trials on this network"):
        success_rate(combination(4, 2), 2000, 2048, trials=100_000)
    with pytest.raises(DesignError, match="message length"):
        success_rate(butterfly(), 9, 8)


def test_counts_on_the_butterfly_are_those_done_by_hand():
    """One XOR of 5 bits at c. A receiver does one more, and folds two units at 4 XORs each."""
    assert count(construct(butterfly(), 5)) == (5 / 4, (5 + 2 * 4) / 8)


def test_counted_operations_match_the_sums_in_the_papers_text():
    m, inputs = 10, 4
    assert count_heaviest(VectorMachine, m + 1, 5, inputs, inputs).encoding == 2 * inputs * m - 1
    assert count_heaviest(ScalarMachine, m + 1, 5, inputs, inputs).encoding > 2 * inputs * m
    assert count_heaviest(ShiftMachine, m + 1, 5, inputs, inputs).encoding == (m + 1) * (5 * inputs - 1) / m


def test_designed_codes_decode_on_every_machine_for_less_than_the_heaviest_kernels():
    for row in tables.operations():
        assert 0 < row.designed.encoding <= row.heaviest.encoding
        assert 0 < row.designed.decoding <= row.heaviest.decoding


def test_header_sizes_are_the_dimensions_that_the_kernels_span():
    sizes = {
        row.scheme: row.measured // tables.HEADER_UNITS for row in tables.headers(0) if row.block_length == 13
    }
    assert sizes == {
        "scalar": 13,
        "circular-shift": 13,
        "permutation": 145,
        "vector": 169,
        "shiftcast's packets": 13,
    }
