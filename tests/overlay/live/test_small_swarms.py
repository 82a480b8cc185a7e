"""Whole swarms in virtual time. The simulator itself asserts that every byte read is right."""

from dataclasses import replace

from shiftcast.overlay.live.repairs import OVERLOADED
from shiftcast.overlay.simulator import LiveScenario, simulate_live

TIGHT = LiveScenario(8, seconds=3, uplink=7.5e5, source_uplink=1e6, loss=0.03)


def test_uplinks_barely_above_the_rate_carry_it_past_a_crash_and_a_freeze():
    outcome = simulate_live(replace(TIGHT, crashes=1, freezes=1))
    assert outcome.missed_share == 0
    assert outcome.median_delay < 0.45


def test_a_corrupter_is_banned_and_nothing_is_missed():
    outcome = simulate_live(replace(TIGHT, uplink=1e6, liars=("corrupt",)))
    assert (outcome.missed_share, outcome.liars_banned, outcome.honest_banned) == (0, 1, 0)


def test_two_corrupters_beside_the_source_lose_their_places_there():
    scenario = LiveScenario(seconds=2, uplink=1e6, loss=0.05, liars=("corrupt", "corrupt"), seed=1)
    outcome = simulate_live(scenario)
    assert (outcome.missed_share, outcome.liars_banned, outcome.honest_banned) == (0, 2, 0)
    assert outcome.median_delay < 0.45


def test_a_source_too_slow_for_the_rate_skips_whole_generations_and_says_why():
    outcome = simulate_live(LiveScenario(3, seconds=10, source_uplink=4e5))
    assert 0.1 < outcome.missed_share < 0.45
    assert outcome.median_delay < 3
    assert max(outcome.skips, key=outcome.skips.get) == OVERLOADED


def test_a_slow_stream_gets_past_parents_that_fall_silent():
    outcome = simulate_live(LiveScenario(12, rate=1000, seconds=5, freezes=4))
    assert outcome.missed_share == 0
    assert outcome.median_delay < 0.15
    assert outcome.tail_delay < 3.5


def test_a_seed_gives_the_same_run():
    scenario = replace(TIGHT, receivers=3, seconds=1, churn=0.2)
    assert simulate_live(scenario) == simulate_live(scenario)
