"""The source's schedule and its listeners together, in virtual time."""

from math import inf

import pytest

from shiftcast.overlay.multicast import listener, schedule
from shiftcast.overlay.multicast.listener_sample import SAMPLE
from support.room import PIECES, Room, Seat


def seats(count, **traits):
    return [Seat(**traits) for _ in range(count)]


def last(some):
    return max(seat.finished_at for seat in some)


def test_a_clean_room_gets_one_copy_at_the_links_rate():
    room = Room(seats(16)).run(20)
    assert room.copies == 1
    assert last(room.seats) < 1.03 * room.bound
    assert not room.schedule.trouble


@pytest.mark.parametrize(("loss", "most"), [(0.02, 1.06), (0.1, 1.2)])
def test_repair_costs_the_largest_deficit_not_their_sum_and_background_loss_does_not_slow_it(loss, most):
    room = Room(seats(16, loss=loss), generations=24).run(20)
    assert 1 + loss < room.copies < most
    assert last(room.seats) < (most + 0.12) * room.bound


@pytest.mark.parametrize("loss", [0, 0.03])
def test_it_finds_the_rate_of_narrower_ports(loss):
    room = Room(seats(4, port=8000, loss=loss), generations=120, link=80_000).run(30)
    assert room.copies < 1.15 + loss
    assert last(room.seats) < (1.15 + loss) * 120 * PIECES / 8000


@pytest.mark.parametrize(
    "traits", [dict(port=1000), dict(loss=0.3), dict(away=(2, inf)), dict(away=(0, 3))], ids=str
)
def test_a_slow_lossy_frozen_or_late_listener_does_not_slow_the_others(traits):
    room = Room([Seat(**traits), *seats(7)]).run(7)
    assert last(room.seats[1:]) < 1.05 * room.bound


def test_a_late_listener_gets_the_rest_by_multicast_and_asks_the_swarm_for_what_it_missed():
    room = Room([late := Seat(away=(0, 3)), *seats(7)]).run(4)
    deferred = late.listener.deferred(room.now)
    assert 0 not in deferred
    assert 39 in deferred
    room.run(8)
    assert late.lacking.edges[0] == 0
    assert 15 <= late.lacking.edges[-1] <= 22
    assert room.copies == 1


def test_what_many_late_listeners_missed_is_sent_again_after_the_rest():
    room = Room(seats(4, away=(0, 3)) + seats(4)).run(20)
    assert last(room.seats[4:]) < 1.08 * room.bound
    assert last(room.seats) < 3 + 1.1 * room.bound


def test_listeners_that_start_moments_apart_all_get_everything():
    room = Room([Seat(away=(0, each / 10)) for each in range(8)]).run(20)
    assert last(room.seats) < 0.7 + 1.05 * room.bound


def test_a_listener_that_completes_little_gives_up():
    room = Room([slow := Seat(port=1000), *seats(7)]).run(5)
    assert (slow.listener.has_given_up, slow.listener.trouble) == (True, listener.TOO_LOSSY)
    assert not any(seat.listener.trouble for seat in room.seats[1:])


def test_feedback_stays_bounded_in_a_large_room():
    room = Room(seats(400, loss=0.01), generations=8).run(3)
    assert max(map(len, room.answers[1:])) < 5 * SAMPLE
    assert sum(map(len, room.answers[1:])) / len(room.answers) < 2.5 * SAMPLE
    assert sum(len(seat.lacking) for seat in room.seats) < 0.01 * 400 * 8
    assert room.copies < 1.15


def test_nothing_is_sent_where_no_answer_comes_back_and_listeners_turn_to_the_swarm():
    room = Room(seats(3, mute=True)).run(0.5)
    assert not any(0 in seat.listener.deferred(room.now) for seat in room.seats)
    assert room.run(3).sent == 0
    assert room.schedule.trouble == schedule.UNHEARD


def test_when_it_stops_arriving_both_ends_notice_and_it_resumes_later():
    room = Room(seats(3, away=(1, 5))).run(1.6)
    sent, hearer = room.sent, room.seats[0].listener
    assert not hearer.deferred(room.now).edges
    hearer.watch(room.run(4.9).now)
    assert (room.sent, room.schedule.trouble, hearer.trouble) == (sent, schedule.UNHEARD, listener.STOPPED)
    assert last(room.run(20).seats) < 4.6 + 1.05 * room.bound


def test_a_path_as_slow_as_wifis_basic_rate_is_left_to_unicast():
    room = Room(seats(3, port=100)).run(2)
    sent = room.sent
    assert room.schedule.trouble == schedule.TOO_SLOW
    assert not any(39 in seat.listener.deferred(room.now) for seat in room.seats)
    assert room.run(10).sent == sent


def test_it_waits_for_most_to_have_room_but_does_not_keep_the_rest_waiting():
    room = Room([eager := Seat(), *seats(3, limit=2)]).run(1)
    assert room.sent == 2 * PIECES
    assert 5 in eager.listener.deferred(room.now)
    assert 5 not in eager.listener.deferred(room.run(3).now)


def test_only_what_somebody_lacks_is_sent():
    room = Room(seats(3))
    for seat in room.seats:
        seat.lacking = type(seat.lacking)(range(1, 40, 2))
    assert room.run(10).copies == 0.5


def test_unicast_gives_way_only_while_most_receivers_listen():
    assert Room(seats(3) + seats(1, away=(0, inf))).run(1).schedule.has_priority
    assert not Room(seats(1) + seats(3, away=(0, inf))).run(1).schedule.has_priority


def test_a_member_that_never_stops_asking_for_repair_cannot_hold_a_generation():
    class Greedy(Seat):
        def hear_beacon(self, *arguments):
            feedback = super().hear_beacon(*arguments)
            return feedback and feedback._replace(deficits=[(0, b"")], wants=(0, 40), usual_loss=0)

    room = Room([Greedy(), *seats(3)]).run(20)
    assert room.copies < 1.1
    assert last(room.seats[1:]) < 1.15 * room.bound
