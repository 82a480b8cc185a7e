"""The multicast datagrams of each release read and are written the same."""

import pytest

from promises import internals, stored
from support.release import SECOND, since

SAMPLES = [(SECOND, "multicast-1"), *((each, "multicast") for each in since(SECOND))]


@pytest.fixture(params=SAMPLES, ids="-".join)
def sample(request):
    return {name: bytes.fromhex(text) for name, text in stored.load(*request.param).items()}


def pieces(sample):
    return [sample["plain piece 1"], sample["coded piece 2"]]


def test_the_group_reads_the_same_and_its_signature_holds(sample):
    assert internals.read_record("messages", sample["group"], "Group", stored.GROUP) == stored.GROUP
    assert internals.is_signed(sample["metainfo"], sample["group"])


def test_a_secret_leads_to_the_same_groups(sample):
    assert [internals.default_group(bytes(16), each) for each in (4, 6)] == [sample["IPv4"], sample["IPv6"]]


def test_pieces_are_cut_and_sealed_the_same(sample):
    assert internals.seal_multicast_pieces(sample["group"], 7, stored.MULTICAST_CONTENT, (1, 2)) == pieces(
        sample
    )


def test_stored_pieces_give_their_generation_back(sample):
    joined = internals.join_multicast_pieces(sample["group"], 7, pieces(sample))
    assert joined == [(7, stored.MULTICAST_CONTENT.ljust(2400, b"\0"))]


def test_a_beacon_and_feedback_read_the_same(sample):
    assert internals.open_beacon(sample["group"], sample["beacon"], stored.BEACON) == stored.BEACON
    assert internals.open_feedback(sample["group"], sample["feedback"], stored.FEEDBACK) == stored.FEEDBACK


def test_a_live_generation_is_framed_the_same(sample):
    assert internals.frame_live_generation(*stored.LIVE_GENERATION) == sample["live generation"]
