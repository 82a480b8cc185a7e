from dataclasses import replace
from functools import cache

import pytest

from shiftcast.overlay.membership.topology import named, receivers_in
from shiftcast.overlay.simulator import LIES, Scenario, simulate
from shiftcast.overlay.simulator.world import World
from support.scenarios import random_faults

SMALL = Scenario(receivers=12, size=4 << 20, uplink=250_000, packet_size=16 << 10)


def finishes(scenario):
    outcome = simulate(scenario)
    assert outcome.finished == outcome.receivers
    assert outcome.honest_banned == 0
    return outcome


@cache
def faultless():
    return finishes(SMALL)


def test_a_faultless_swarm_finishes_near_the_bound_with_no_waste():
    outcome = faultless()
    assert 1 < outcome.seconds / outcome.bound < 1.2
    assert outcome.useless_share < 0.01


def test_receivers_recode_unless_the_swarm_has_no_coding():
    assert faultless().mixed_share > 0.75  # the rest come from a relay that holds one packet
    assert finishes(replace(SMALL, coding=False)).mixed_share == 0


def test_a_source_that_dies_strands_the_swarm_only_if_it_has_not_sent_everything():
    stranded = simulate(replace(SMALL, source_copies=0.9))
    assert (stranded.finished, round(stranded.source_copies, 2)) == (0, 0.9)
    finishes(replace(SMALL, source_copies=1.05))


def test_a_source_that_leaves_early_sends_about_one_copy():
    assert 1 <= finishes(replace(SMALL, leave_early=True)).source_copies <= 1.1


def test_a_source_whose_uplink_is_the_limit_hardly_repeats_itself_at_the_end():
    scenario = Scenario(receivers=4, size=64 << 20, uplink=12.5e6, round_trip=0.0005)
    assert finishes(scenario).source_copies < 1.02


def test_a_fast_source_leaves_long_before_the_receivers_finish():
    world = World(Scenario(6, 2 << 20, uplink=250_000, source_uplink=5e6, leave_early=True))
    world.clock.run(world.scenario.bound / 2, lambda: False)
    assert not world.hosts[0].running and len(world.waiting) == 6
    world.clock.run(60, lambda: not world.waiting)
    assert not world.waiting


@pytest.mark.parametrize(
    ("edges", "groups"), [(((0, 1), (0, 2), (0, 3)), 3), (((0, 1), (1, 2), (0, 3), (0, 4), (3, 4)), 2)]
)
def test_a_source_that_leaves_early_gives_a_copy_to_each_group_that_is_cut_off(edges, groups):
    outcome = finishes(Scenario(receivers_in(edges), 1 << 20, edges=edges, leave_early=True))
    assert round(outcome.source_copies) == groups


@pytest.mark.parametrize("lie", LIES)
def test_liars_cost_little_more_than_the_time_again(lie):
    outcome = finishes(replace(SMALL, liars=(lie,) * 2))
    assert outcome.seconds < 2.5 * faultless().seconds
    assert bool(outcome.liars_banned) == (lie in ("corrupt", "boast"))


@pytest.mark.parametrize("name", ["ring", "line", "tree", "regular", "butterfly"])
@pytest.mark.parametrize("coding", [True, False])
def test_every_topology_delivers(name, coding):
    edges = named(name, 7, 0)
    finishes(Scenario(receivers_in(edges), 500_000, edges=edges, coding=coding))


@pytest.mark.parametrize("seed", range(16))
def test_random_faults_stall_nobody(seed):
    finishes(random_faults(seed))


def test_a_starving_crowd_does_not_push_each_other_off_a_slow_source_before_a_packet_arrives():
    outcome = finishes(Scenario(30, 2_200_000, source_uplink=50_000))
    assert outcome.seconds / outcome.bound < 5


def test_a_seed_replays_exactly():
    scenario = Scenario(6, 500_000, crashes=1, joins=2, liars=("corrupt",), seed=3)
    assert simulate(scenario) == simulate(scenario) != simulate(replace(scenario, seed=4))


def test_the_source_super_seeds_again_for_a_second_wave():
    waves = replace(SMALL, receivers=6, joins=6, joins_at=2 * SMALL.bound)
    outcome = finishes(waves)
    assert (outcome.seconds - waves.joins_at) / outcome.bound < 1.2


def test_a_fast_source_takes_more_neighbours():
    assert finishes(replace(SMALL, source_uplink=2e6)).most_neighbours == 12 > faultless().most_neighbours
