import contextlib

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftcast.overlay.wire import messages as m

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
PEER = b"p" * 16

# Version 1 as it is on the wire. These bytes must decode in every later release.
FROZEN = [
    (m.Hello(1, (("::1", 7000),), 2, False, True), "9600019192a33a3a31cd1b5802c2c3"),
    (m.Metadata(b"head"), "9201c40468656164"),
    (m.Bye("full"), "9202a466756c6c"),
    (m.Ping(5), "920305"),
    (m.Pong(5), "920405"),
    (m.Contacts(((PEER, (("a", 1),)),), True), "93059192c410707070707070707070707070707070709192a16101c3"),
    (m.Have(((3, b"kk", False),), (0, 2)), "9306919303c4026b6bc2920002"),
    (m.Retract(3, True), "930703c3"),
    (m.Seeded((0, 4), False), "9308920004c2"),
    (m.Request(9, 3, (b"k",), (b"\0\5",), False), "9609090391c4016b91c4020005c2"),
    (m.SeedRequest(9, (3, 4), 2, True), "950a0992030402c3"),
    (m.Data(9, 3, b"k", b"data", b""), "960b0903c4016bc40464617461c400"),
    (m.Refuse(9, 2), "930c0902"),
    (m.Finished(), "910d"),
    (m.Reports(((PEER, 1, 2, False),)), "920e9194c410707070707070707070707070707070700102c2"),
    (m.SignedHash(3, 100, b"d" * 32, 1, b"s" * 64), "960f0364c420" + "64" * 32 + "01c440" + "73" * 64),
    (m.Abort("why", b"s" * 64), "9310a3776879c440" + "73" * 64),
]
FRAMES = [bytes.fromhex(frame) for _, frame in FROZEN]


@pytest.mark.parametrize(("message", "frame"), FROZEN, ids=lambda value: type(value).__name__)
def test_version_1_frames_keep_their_meaning(message, frame):
    decoded = m.decode(bytes.fromhex(frame))
    assert (type(decoded), decoded) == (type(message), message)
    assert (
        msgpack.unpackb(m.encode(message))[: len(fields := msgpack.unpackb(bytes.fromhex(frame)))] == fields
    )


def test_a_ban_is_understood_from_a_release_and_by_one():
    released = [2, "it vouched for a wrong packet"]
    assert m.decode(msgpack.packb(released)).code == m.ByeCode.WRONG_PACKET
    assert msgpack.unpackb(m.encode(m.WRONG_PACKET))[:2] == released


def test_what_a_later_release_adds_is_ignored():
    assert m.decode(msgpack.packb([63, "new"])) is None
    assert m.decode(msgpack.packb([3, 5, "new"])) == m.Ping(5)
    assert m.decode(msgpack.packb([14, [[PEER, 1, 2, False, "new"]]])) == m.Reports(((PEER, 1, 2, False),))


@pytest.mark.parametrize("frame", ["9306ddffffffff", "930305" + "91" * 100_000, "9206dbffffffff"], ids=len)
def test_a_claimed_length_or_depth_is_not_believed(frame):
    with pytest.raises(m.Violation):
        m.decode(bytes.fromhex(frame))


def test_another_protocol_version_is_named():
    with pytest.raises(m.Violation, match="version 2"):
        m.decode(msgpack.packb([0, 2, "whatever"]))


@pytest.mark.parametrize(
    "message",
    [
        m.Ping(-1),
        m.Ping(True),
        m.SeedRequest(1, [0], m.MAX_BATCH + 1),
        m.Request(1, 0, [b"k"] * (m.MAX_BATCH + 1), []),
        m.Have([], [1]),
        m.Contacts([(PEER, (("a", 0),))], False),
        m.Contacts([(PEER, ())] * (m.MAX_CONTACTS + 1), False),
        m.Data(1, 0, b"k", "text"),
    ],
)
def test_a_field_out_of_bounds_is_a_violation(message):
    with pytest.raises(m.Violation, match="has a bad"):
        m.decode(m.encode(message))


def decodes_soundly(frame):
    with contextlib.suppress(m.Violation):
        if (message := m.decode(frame)) is not None:
            assert m.decode(m.encode(message)) == message


@seeded
@given(st.binary(max_size=200))
def test_arbitrary_bytes_are_a_message_or_a_violation(frame):
    decodes_soundly(frame)


@seeded
@given(st.sampled_from(FRAMES), st.integers(0, 200), st.integers(0, 3), st.binary(max_size=5))
def test_mutated_frames_are_a_message_or_a_violation(frame, at, cut, patch):
    at %= len(frame)
    decodes_soundly(frame[:at] + patch + frame[at + cut :])
