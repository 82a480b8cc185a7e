"""Reports on their way to the source, among peers that are wired together by hand."""

from collections import Counter, deque
from random import Random

import networkx as nx
import pytest

from shiftcast.overlay import actions as a
from shiftcast.overlay.layout import Kind, Plan
from shiftcast.overlay.membership.view import Membership, Need
from shiftcast.overlay.peer import Peer
from shiftcast.overlay.wire import messages as m


def identity(number):
    return number.to_bytes(16)


class Mesh:
    """Peer 0 is the source, and a link has the number of the peer at its other end."""

    def __init__(self, graph, released=(), kind=Kind.FILES):
        plan = Plan(kind, identity(0), 8192, receivers=len(graph) - 1)
        self.now, self.frozen, self.records = 0.0, set(), Counter()
        self.peers = {
            each: Peer(plan, Membership(identity(each), Random(0), closed=True), Random(0), 0, authentic=bool)
            for each in graph
        }
        for number, peer in self.peers.items():
            peer.roster.introduce(f"host{number}", "")
            for other in graph[number]:
                old = number in released or other in released
                hello = m.Hello(m.VERSION, (), 0, False, False, 0 if old else int(m.Capability.STATUSES))
                peer.handle_link(other, identity(other), hello, None, 0)
        self.run(6)

    def run(self, seconds=0):
        for step in range(int(seconds / 0.5) + 1):
            self.now += 0.5 * bool(step)
            due = deque(self.peers)
            while due:
                if (number := due.popleft()) in self.frozen:
                    continue
                for action in self.peers[number].poll(self.now):
                    if isinstance(action, a.Send) and action.link in self.peers.keys() - self.frozen:
                        self.records[type(action.message)] += len(getattr(action.message, "reports", ()))
                        self.peers[action.link].handle_message(
                            number, m.decode(m.encode(action.message)), self.now
                        )
                        due.append(action.link)

    def kill(self, number):
        del self.peers[number]
        for peer in self.peers.values():
            peer.handle_closed(number, self.now)

    def heard(self, number):
        return self.peers[0].roster.reports.get(identity(number))

    def finish(self):
        for number in self.peers.keys() - {0}:
            self.peers[number].handle_finished()


def test_a_report_takes_one_shortest_path():
    graph = nx.random_regular_graph(6, 60, seed=1)
    mesh = Mesh(graph)
    mesh.finish()
    mesh.run()
    assert all(mesh.heard(each).finished and mesh.heard(each).name == f"host{each}" for each in range(1, 60))
    assert mesh.records[m.Statuses] == sum(nx.shortest_path_length(graph, 0).values())


@pytest.mark.parametrize("seed", range(4))
def test_reports_that_were_inside_dead_peers_come_by_another_way(seed):
    graph = nx.random_regular_graph(4, 30, seed=seed)
    mesh = Mesh(graph)
    mesh.frozen = {*list(graph[0])[1:], *Random(seed).sample(sorted(set(graph) - {0, *graph[0]}), 4)}
    mesh.finish()
    mesh.run()
    for number in mesh.frozen:
        mesh.kill(number)
    mesh.run(10)
    connected = nx.node_connected_component(graph.subgraph(mesh.peers), 0) - {0}
    assert len(connected) > 15
    assert [each for each in connected if not mesh.heard(each)] == []


def test_a_frozen_uplink_is_passed_over_long_before_its_link_is_dropped():
    mesh = Mesh(nx.cycle_graph(4))
    mesh.frozen = {mesh.peers[2].roster.uplink.link}
    mesh.run(0.5)
    mesh.peers[2].report(7)
    mesh.run()
    assert not mesh.heard(2)
    mesh.run(4)
    assert mesh.heard(2).position == 7


@pytest.mark.parametrize("released", [{0}, {1}, {1, 4}, {5}])
def test_reports_pass_through_and_reach_peers_of_the_first_release(released):
    mesh = Mesh(nx.path_graph(6), released)
    mesh.finish()
    mesh.run()
    assert all(mesh.heard(each).finished for each in range(1, 6))


def test_reports_arrive_from_beyond_the_longest_route():
    mesh = Mesh(nx.path_graph(m.MAX_DEPTH + 4))
    mesh.finish()
    mesh.run()
    assert mesh.heard(m.MAX_DEPTH + 3).finished


def test_a_streams_pulse_reaches_every_peer():
    mesh = Mesh(nx.path_graph(4), kind=Kind.STREAM)
    assert mesh.peers[3].roster.heartbeat == mesh.peers[0].roster.heartbeat is not None


def test_a_visitor_brings_its_whole_report_and_nobody_elses():
    mesh = Mesh(nx.path_graph(2))
    own, other = (m.Report(identity(each), 3, 0, False, "far", failure="disk full") for each in (8, 9))
    hello = m.Hello(m.VERSION, (), Need.VISIT, False, False, statuses=m.encode(m.Statuses([own, other])))
    mesh.peers[0].handle_link(8, identity(8), hello, None, mesh.now)
    assert (mesh.heard(8), mesh.heard(9)) == (own, None)


def test_a_full_roster_gives_up_stale_reports():
    mesh = Mesh(nx.path_graph(2))
    roster = mesh.peers[0].roster
    roster.merge([(identity(each), 0, 0, False) for each in range(2, 2 * m.MAX_REPORTS)], 0)
    assert len(roster.reports) == len(roster.take_news()) < m.MAX_REPORTS
    roster.merge([(identity(1 << 20), 0, 0, False)], 100)
    assert mesh.heard(1 << 20)
