"""Real datagrams from an `Emission` to a `Reception`, with no socket."""

import ipaddress
from concurrent.futures import Future
from random import Random

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from shiftcast.node import Multicast, Options
from shiftcast.node.net.multicast.emission import Emission
from shiftcast.node.net.multicast.keys import Keys
from shiftcast.node.net.multicast.reception import Reception
from shiftcast.node.net.multicast.sockets import group_for
from shiftcast.node.options import check_multicast
from shiftcast.overlay.multicast import wire
from shiftcast.overlay.multicast.listener import Wants
from shiftcast.overlay.wire.messages import LEAST_PIECE_BYTES, Group, Violation

SIGNER = Ed25519PrivateKey.from_private_bytes(bytes(32))
GROUP = Group(0, 1, "", 1, "", 1, 1440, b"k" * 32, SIGNER.public_key().public_bytes_raw(), b"")
CONTENT = [Random(size).randbytes(size) for size in (300_000, 1, 1440, 184_321)]


def load(generation):
    (future := Future()).set_result(CONTENT[generation])
    return future


def transfer(alter=lambda datagrams: datagrams, listeners=1, group=GROUP):
    """Returns the receptions, and everything that was multicast."""
    emission, sent = Emission(group, SIGNER, load, 0), []
    receptions = [Reception(group, Random(seed), 0) for seed in range(listeners)]
    for each in receptions:
        each.listener.want(Wants((0, len(CONTENT))))
    for now in (step / 100 for step in range(90)):
        emission.schedule.update(range(len(CONTENT)), listeners, now)
        sent += (datagrams := emission.next(50, now))
        for each in receptions:
            each.take(alter(datagrams), now)
            while each.answers:
                for answer in alter([each.answers.pop()]):
                    emission.on_datagram(answer, now)
    return receptions, sent


def is_whole(reception):
    got = sorted((generation, bytes(data)) for generation, data in reception.assembled)
    return got == [
        (each, data.ljust(-(-len(data) // 1440) * 1440, b"\0")) for each, data in enumerate(CONTENT)
    ]


def pieces(sent):
    return sum(len(each) == 1472 for each in sent)


def test_each_listener_loses_other_pieces_and_the_same_coded_ones_mend_them_all():
    rng = Random(1)
    receptions, sent = transfer(lambda datagrams: [each for each in datagrams if rng.random() > 0.05], 8)
    assert all(map(is_whole, receptions))
    assert 1.05 < pieces(sent) / pieces(transfer()[1]) < 1.2  # named resends would take 1.35


def test_nothing_of_the_content_shows():
    assert CONTENT[0][1000:1016] not in b"".join(transfer()[1])


def test_outsiders_other_swarms_and_replays_change_nothing():
    rng, past = Random(2), []
    foreign = transfer(group=GROUP._replace(key=b"x" * 32))[1]

    def meddle(datagrams):
        past.extend(datagrams)
        damaged = [each[:-1] + bytes([each[-1] ^ 1]) for each in datagrams]
        cut = [each[: rng.randrange(len(each))] for each in datagrams]
        ahead = [each[:4] + b"\xff" * 4 + each[8:] for each in datagrams]
        return [
            *damaged,
            *cut,
            *ahead,
            *rng.sample(foreign, 5),
            *datagrams,
            *rng.sample(past, min(9, len(past))),
        ]

    (reception,), sent = transfer(meddle)
    assert is_whole(reception)
    assert pieces(sent) == pieces(transfer()[1])


def test_replayed_beacons_do_not_keep_a_listener_waiting():
    (reception,), sent = transfer()
    reception.take(sent, 60)
    assert not reception.answers
    assert not reception.listener.deferred(60).edges


def test_a_member_cannot_make_a_beacon():
    beacon = wire.Beacon(1, 0, 1, 1, (), (0, 9))
    with pytest.raises(Violation, match="forged"):
        Reception(GROUP, Random(), 0).take([Keys(GROUP).seal_beacon(beacon, Ed25519PrivateKey.generate())], 0)


@pytest.mark.parametrize(("count", "block"), [(0, 0), (128, 1), (wire.MAX_PIECES + 1, 0)])
def test_a_members_piece_of_an_impossible_block_is_refused(count, block):
    plain = wire.Label(0, wire.Shape(count, False), block).pack() + bytes(1441)
    with pytest.raises(Violation):
        Reception(GROUP, Random(), 0).take(Keys(GROUP).sealer().seal([plain]), 0)


def test_the_longest_beacon_and_feedback_fit_the_smallest_datagram():
    keys, big, endless = Keys(GROUP._replace(piece_bytes=LEAST_PIECE_BYTES)), wire.MAX_GENERATION, 1 << 62
    edges = (*[big] * (2 * wire.MAX_RUNS - 1), endless)
    beacon = wire.Beacon(big, endless, 1024, 1024, [big] * 2 * wire.MAX_ACTIVE, edges)
    deficits = [(big, bytes(wire.MAX_DEFICIT_BYTES // 4 - 9))] * 4
    feedback = wire.Feedback(bytes(8), big, True, big, 1000, 1000, endless, edges, deficits)
    assert len(keys.seal_beacon(beacon, SIGNER)) < keys.datagram_bytes == 1232
    assert len(keys.seal_feedback(feedback)) <= 1232


@pytest.mark.parametrize(("version", "scope"), [(4, "239.192.0.0/14"), (6, "ff15::/16")])
def test_each_secret_has_its_own_group_in_the_administrative_scope(version, scope):
    groups = {group_for(bytes([each]) * 16, version) for each in range(20)}
    assert len(groups) == 20
    assert all(each in ipaddress.ip_network(scope) for each in groups)


@pytest.mark.parametrize(
    "settings",
    [*(dict(group=each) for each in ("10.0.0.1", "", "host", "239.1.1.1:7", "ff02::1%lo", 0xEF000001)),
     dict(port=0), dict(port=65536), dict(port="7"), dict(ttl=0), dict(ttl=256)],
    ids=str,
)  # fmt: skip
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=f"(?i){next(iter(settings))}"):
        Multicast(**settings)


def test_an_upload_limit_too_low_for_beacons_is_refused():
    assert check_multicast(False, Options(upload_limit=2000)) is None
    with pytest.raises(ValueError, match="upload limit"):
        check_multicast(True, Options(upload_limit=2000))
