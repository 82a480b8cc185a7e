"""The formats, and what a path selector does with input that is not genuine or not sensible."""

import contextlib
import random

import pytest

from shiftcast.node.net.udp import wire
from shiftcast.node.net.udp.fec import FecBlock
from shiftcast.node.net.udp.inbox import CONTROL_WINDOW, FRAME_WINDOW
from shiftcast.node.net.udp.rate.pacing import PacingSchedule
from shiftcast.node.net.udp.sealing import LAST_NUMBER, Sealer
from shiftcast.node.net.udp.selector import MAX_BACKLOG_BYTES, PathSelector
from shiftcast.overlay.wire import messages as m

OWN = wire.UdpOffer(1, 7000, b"mine", bytes(range(32)))
THEIRS = wire.UdpOffer(1, 7001, b"your", bytes(32))
ACK = wire.Ack(False, True, 0, 0, 0, 0, 0, 0, 0)


def listening():
    frames = []
    sent, uplink = [], PacingSchedule()
    selector = PathSelector(
        OWN,
        lambda frame: frames.append(bytes(frame)),
        lambda _, burst: sent.extend(burst),
        uplink,
        prefer_udp=False,
    )

    def datagrams(now):
        sent.clear()
        selector.poll(now)
        uplink.serve(now, 0.1)
        return sent

    selector.datagrams = datagrams
    selector.handle_frame(wire.encode(THEIRS), 0)
    return selector, frames


def test_a_frozen_sample_of_version_1_opens():
    selector, frames = listening()
    assert (
        wire.decode(
            bytes.fromhex(
                "954001cd1b58c4046d696e65c420000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"
            )
        )
        == OWN
    )
    repair = (
        "6d696e65000000019abe01feac1bcba1bfd9eaaae080a93b74b5ddac2fe81bc90c53cc85ba3c4cbf"
        "b1bd7be517b92d2f0f279757"
    )
    ack = (
        "6d696e65000000023b8aa8da05f3242368eb637e7ae7935f25a6954852f3c6a8d3062fb68fe59d6c"
        "14c29349c60e615f7c960d80eeef607f"
    )
    selector.path.receive([bytes.fromhex(repair), bytes.fromhex(ack)], 0)
    assert list(map(m.decode, frames)) == [m.Data(1, 2, b"k", b"payload"), m.Ping(5)]


def test_forged_replayed_and_truncated_datagrams_change_nothing():
    selector, frames = listening()
    sealer, rng = Sealer(OWN), random.Random(0)
    old, *_, replayed, genuine = sealer.seal([bytes([wire.PROBE])] * (wire.MAX_BITS + 2))
    selector.path.receive([replayed], 0)
    while selector.datagrams(1) or selector.deadline < 100:
        pass
    bad = [old, replayed, genuine + b"\0", *(genuine[:size] for size in range(len(genuine)))]
    bad += [(int.from_bytes(genuine) ^ 1 << bit).to_bytes(len(genuine)) for bit in range(8 * len(genuine))]
    bad += [OWN.token + rng.randbytes(rng.randrange(1400)) for _ in range(300)]
    bad += Sealer(OWN._replace(key=THEIRS.key)).seal([ACK.pack()] * 3000)[-2:]
    before = dict(vars(selector.path)), dict(vars(selector.path.opener))
    assert selector.path.receive(bad, 2) is None
    assert (vars(selector.path), vars(selector.path.opener)) == before
    assert not selector.datagrams(3) and not frames
    assert selector.path.receive([genuine], 4) == 0
    assert selector.datagrams(4)


def test_nonsense_under_the_right_key_is_at_worst_a_violation():
    rng = random.Random(0)
    for _ in range(60):
        (selector, _), sealer = listening(), Sealer(OWN)
        selector.path.start()
        selector.send(m.encode(m.Data(0, 0, b"k", bytes(5000))))
        for step in range(30):
            ack = ACK._replace(newest=rng.randrange(4), seen=rng.getrandbits(9), done=rng.getrandbits(2))
            plain = bytearray(rng.choice([ack.pack(), *FecBlock(0, bytes(rng.randrange(1, 3000))).take(4)]))
            for _ in range(rng.randrange(3)):
                plain[rng.randrange(min(len(plain), 30))] = rng.randrange(256)
            with contextlib.suppress(m.Violation):
                selector.path.receive(sealer.seal([bytes(plain[: rng.choice([5, 30, 1300])])]), step / 50)
            assert all(len(each) <= wire.LARGE_DATAGRAM_BYTES for each in selector.datagrams(step / 50))


@pytest.mark.parametrize(
    ("plains", "reason"),
    [
        (FecBlock(FRAME_WINDOW, b"x").take(1), "packets too far ahead"),
        (FecBlock(0, bytes(m.MAX_MESSAGE_BYTES + 1)).take(1), "outside the limit"),
        (
            [FecBlock(number, bytes(200_000)).take(1)[0] for number in range(50)],
            "too many packets unfinished",
        ),
        ([FecBlock(0, bytes(100)).take(1)[0][:-1]], "wrong length"),
        ([ACK._replace(offset=CONTROL_WINDOW + 1, control=b"x").pack()], "control messages too far ahead"),
        ([ACK._replace(control=b"\xff" * 4).pack()], "past the limit"),
        ([ACK._replace(newest=9).pack()], "never sent"),
        ([ACK.pack()[:9]], "cut short"),
    ],
)
def test_the_other_end_cannot_grow_a_buffer_past_its_limit(plains, reason):
    with pytest.raises(m.Violation, match=reason):
        listening()[0].path.receive(Sealer(OWN).seal(plains), 0)


def test_an_end_that_acknowledges_nothing_cannot_make_a_backlog_grow():
    selector, _ = listening()
    selector.path.start()
    frame = m.encode(m.Data(0, 0, b"k", bytes(200_000)))
    for _ in range(MAX_BACKLOG_BYTES // 200_000 + 1):
        selector.send(frame)
    with pytest.raises(m.Violation, match="does not read"):
        selector.poll(0)


@pytest.mark.parametrize(
    "frame", [THEIRS, THEIRS._replace(key=b"short"), wire.Resume(-1, 0), wire.Stretch(0, "x")]
)
def test_a_second_offer_or_a_bad_link_frame_is_a_violation(frame):
    with pytest.raises(m.Violation):
        listening()[0].handle_frame(wire.encode(frame), 0)


def test_a_later_release_and_a_peer_without_udp_ignore_each_others_link_frames():
    assert wire.decode(wire.encode(OWN._replace(version=2))) is None
    assert wire.decode(b"\x91\x7f") is None
    assert m.decode(wire.encode(OWN)) is None


def test_a_path_retires_before_its_nonces_run_out():
    selector, _ = listening()
    selector.path.start()
    selector.path.sealer.next = LAST_NUMBER - 100
    selector.send(m.encode(m.Ping(1)))
    assert not selector.datagrams(0) and not selector.on_udp
