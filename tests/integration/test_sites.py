import pytest

from shiftcast.node import Options, get_stream, send_stream

SIZE = 3 << 20


async def test_bytes_from_other_sites_are_counted_by_label(swarm, tmp_path):
    (original := tmp_path / "data").write_bytes(data := bytes(range(1, 252)) * (SIZE // 251))
    sender = await swarm.send(original, site="a", compress=False)
    near, *far = (swarm.get(sender, site=site, seed=True) for site in "abb")
    traffic = [(await each.wait_for("complete")).traffic for each in far]
    assert sum(each.other_site_bytes for each in traffic) >= len(data)
    assert all(each.other_site_bytes >= each.source_bytes for each in traffic)
    own = (await near.wait_for("complete")).traffic
    assert own.other_site_bytes <= own.peer_bytes


async def test_a_lossless_stream_reaches_every_site(swarm):
    data = bytes(range(251)) * (SIZE // 251)

    async def chunks():
        yield data

    sender = swarm.add(send_stream, chunks(), receivers=4, site="a")
    ticket = (await sender.wait_for("ticket")).ticket
    for receiver in [swarm.add(get_stream, ticket, site=site) for site in "abbb"]:
        assert await receiver.wait() == data


@pytest.mark.parametrize("name", ["x" * 65, "two\nlines", "\udcff"])
def test_a_bad_label_is_refused(name):
    with pytest.raises(ValueError, match="site's name"):
        Options(site=name)
