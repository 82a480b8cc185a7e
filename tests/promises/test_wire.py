"""Today's peers understand each release's bytes, and it understands theirs."""

import msgpack
import pytest

from promises import internals
from promises.stored import load, samples
from shiftcast.codec import Code, Decoder, Encoder, Packet
from support.release import RELEASES, SECOND

LIVE = {
    "Route", "Follow", "Feed", "Unfollow", "Push", "Receipt", "Offer", "Subscribe", "Unsubscribe", "Repair",
    "Decline", "Seek", "Referral",
}  # fmt: skip


def cases(sort, name, key=None):
    return [
        pytest.param(sort, sample, id=f"{commit}-{sample['name']}")
        for commit in RELEASES
        for sample in (load(commit, name)[key] if key else load(commit, name))
        if sort != "messages" or sample["name"] not in internals.RETIRED.get(commit, ())
    ]


ARRAYS = cases("messages", "messages") + cases("frames", "udp", "frames")
ACKS = cases("acks", "udp", "acks")


def as_released(value, released, is_field=True):
    """Without the fields that the records inside it have gained."""
    if fields := getattr(value, "_fields", None) or getattr(value, "__struct_fields__", None):
        value = [getattr(value, field) for field in fields]
    if not isinstance(value, list | tuple):
        return value
    if is_field and len(value) == len(released):
        return tuple(as_released(*pair, is_field=False) for pair in zip(value, released, strict=True))
    return tuple(value if is_field else value[: len(released)])


@pytest.mark.parametrize(("sort", "sample"), ARRAYS + ACKS)
def test_released_bytes_read_as_the_same_values(sort, sample):
    values = sample["values"]
    read = internals.read_record(sort, sample["bytes"], sample["name"], values)
    assert {field: as_released(read[field], values[field]) for field in values} == values


@pytest.mark.parametrize(("sort", "sample"), ARRAYS)
def test_todays_bytes_begin_with_the_released_fields(sort, sample):
    """A release ignores further fields of a message. The first refuses a map with items, or a longer inner record."""
    written = internals.write_record(sort, sample["name"], sample["values"])
    released = msgpack.unpackb(sample["bytes"])
    assert msgpack.unpackb(written, max_map_len=0)[: len(released)] == released
    assert written[1 : len(sample["bytes"])] == sample["bytes"][1:]  # after the array's length


@pytest.mark.parametrize("commit", RELEASES)
def test_only_live_messages_are_retired_and_their_tags_are_not_reused(commit):
    ignored = {sample["name"] for sample in load(commit, "messages") if internals.is_ignored(sample["bytes"])}
    assert ignored == internals.RETIRED.get(commit, set()) <= LIVE


@samples("capabilities", SECOND)
def test_a_released_capability_keeps_its_bit(sample):
    assert {name: internals.capabilities().get(internals.today(name)) for name in sample} == sample


@pytest.mark.parametrize(("sort", "sample"), ACKS)
def test_an_ack_is_written_as_released(sort, sample):
    assert internals.write_record(sort, sample["name"], sample["values"]) == sample["bytes"]


@samples("signatures")
def test_a_released_signature_holds_over_the_same_bytes(sample):
    for notice in sample["notices"]:
        metainfo, sound = sample["metainfo"], notice["bytes"]
        assert internals.signed_bytes(metainfo, sound) == notice["signed"]
        assert internals.is_signed(metainfo, sound), notice["name"]
        assert not internals.is_signed(metainfo, sound[:-1] + bytes([sound[-1] ^ 1])), notice["name"]


@samples("data-connection", SECOND)
def test_a_data_connection_is_sealed_and_opened_as_released(sample):
    secret, sealed, values = sample["secret"], sample["sealed"], sample["values"]
    assert internals.open_batches(secret, sealed, len(values)) == list(map(list, values))
    assert internals.seal_batches(secret, sample["messages"]) == sealed


@samples("udp")
def test_datagrams_are_sealed_and_opened_as_released(sample):
    offer, plain, sealed = (sample["datagrams"][key] for key in ("offer", "plain", "sealed"))
    assert internals.open_datagrams(offer, sealed) == list(plain)
    assert internals.seal_datagrams(offer, plain) == list(sealed)
    assert internals.probe_byte() == plain[0][0]


@samples("udp")
def test_a_frame_is_cut_into_the_released_pieces(sample):
    block = sample["block"]
    cut = internals.cut_pieces(block["number"], block["frame"], 258)
    assert tuple((index, cut[index]) for index, _ in block["pieces"]) == block["pieces"]


@samples("udp")
@pytest.mark.parametrize("arrived", [(0, 1), (1, 2), (2, 257)])
def test_released_pieces_give_their_frame_back(sample, arrived):
    frame, pieces = sample["block"]["frame"], dict(sample["block"]["pieces"])
    assert internals.join_pieces(len(frame), [pieces[index] for index in arrived]) == frame


@samples("packets")
def test_coded_packets_keep_their_layout(sample):
    for coded in sample:
        code, packets = Code(*coded["code"]), [Packet(*each) for each in coded["packets"]]
        assert Encoder(code, coded["data"]).combine([packet.kernel for packet in packets]) == packets
        decoder = Decoder(code)
        assert all(map(decoder.add, packets))
        assert decoder.decode() == coded["data"]


@samples("announcement")
def test_the_mdns_announcement_is_made_and_trusted_as_released(sample):
    secret, hosts, records = (sample[key] for key in ("secret", "hosts", "records"))
    assert internals.announce(secret, hosts, records["port"], records) == records
    assert internals.read_announcement(secret, hosts, records) == tuple((host, 7000) for host in hosts)
