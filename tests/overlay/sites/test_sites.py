from dataclasses import replace

import pytest

from shiftcast.overlay.simulator import Scenario, simulate
from shiftcast.overlay.simulator.host import SimulatedHost
from shiftcast.overlay.simulator.world import World
from shiftcast.overlay.wire import messages as m

SITES = Scenario(8, 4 << 20, 2.5e6, round_trip=0.06, sites=3, packet_size=32 << 10)


def finishes(scenario):
    outcome = simulate(scenario)
    assert (outcome.finished, outcome.honest_banned) == (outcome.receivers, 0)
    return outcome.seconds / outcome.bound, outcome.crossed_copies


@pytest.mark.parametrize("told", [{}, {"labels": True, "round_trip": 0.001}], ids=["round trips", "labels"])
def test_each_site_imports_about_one_copy(told):
    ratio, copies = finishes(replace(SITES, **told))
    assert ratio < 1.3
    assert 2 < copies < 2.5


def test_labels_cost_a_flat_swarm_little_and_still_bring_each_site_one_copy():
    flat = Scenario(9, 32 << 20, 4e6, round_trip=0.001)
    labelled = simulate(replace(flat, sites=3, site_exit=1e9, labels=True))
    assert labelled.seconds < 1.1 * simulate(flat).seconds
    assert labelled.crossed_copies < 3


def test_sites_that_cannot_be_told_apart_import_many():
    assert finishes(replace(SITES, round_trip=0.001))[1] > 3.5


def test_wrong_labels_cost_only_speed():
    assert finishes(replace(SITES, labels=True, mislabelled=4))[1] > 2.5


@pytest.mark.parametrize("fault", ["crash", "freeze", "hoard", "corrupt"])
def test_another_takes_over_from_the_importer(fault):
    world = World(SITES)
    world.clock.run(SITES.bound / 3, lambda: False)
    importer = world.hosts[int.from_bytes(world.hosts[1].peer.site.gateways[0].peer)]
    assert importer.peer.counters.from_other_sites > SITES.size / 8
    world.waiting.discard(importer)
    if fault in ("crash", "freeze"):
        importer.stop(silently=fault == "freeze")
    else:
        importer.lie = fault
    world.clock.run((3 if fault == "corrupt" else 1.6) * SITES.bound, lambda: not world.waiting)
    assert not world.waiting


def test_a_large_site_that_runs_dry_does_not_call_out_all_at_once():
    scenario = Scenario(120, 1 << 20, 4e5, round_trip=0.06, sites=2, packet_size=128 << 10, seed=1)
    world = World(scenario)
    world.clock.run(2 * scenario.bound, lambda: not world.waiting)
    assert not world.waiting


def test_a_large_site_waits_for_its_first_packet():
    world = World(Scenario(120, 1 << 20, 4e5, round_trip=0.06, sites=3, packet_size=128 << 10))
    for half_seconds in range(4, 14):
        world.clock.run(half_seconds / 2, lambda: False)
        abroad = [host for host in world.hosts if any(each.far for each in host.peer.neighbours.values())]
        assert len(abroad) < 15


@pytest.mark.parametrize(("receivers", "sites", "spread", "seed"), [(120, 4, 0.02, 21), (160, 8, 0.1, 22)])
def test_the_islands_of_a_site_are_joined(receivers, sites, spread, seed):
    large = Scenario(receivers, 48 << 20, 25e6, round_trip=0.06, packet_size=256 << 10)
    world = World(replace(large, sites=sites, spread=spread, seed=seed))
    world.clock.run(2, lambda: False)
    assert len({host.peer.site.gateways[0].peer for host in world.hosts if host.site}) == sites - 1


def test_a_source_that_leaves_early_waits_for_the_other_sites():
    assert finishes(replace(SITES, leave_early=True))[0] < 1.4


def test_wide_exits_do_away_with_gateways():
    ratio, copies = finishes(replace(SITES, site_exit=1e9, size=8 << 20))
    assert ratio < 1.75
    assert copies > 2.5


@pytest.mark.parametrize("round_trip", [0.0002, 0.012, 0.04])
def test_a_flat_network_hears_nothing_of_sites(round_trip, monkeypatch):
    sent, send = set(), SimulatedHost._send
    monkeypatch.setattr(
        SimulatedHost, "_send", lambda *given: sent.update(map(type, given[2])) or send(*given)
    )
    finishes(Scenario(8, 500_000, round_trip=round_trip))
    assert m.Have in sent
    assert m.Site not in sent
