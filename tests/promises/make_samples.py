"""Makes the samples of the newest release, in a new folder beside it.

    PYTHONPATH=tests python -m support.release COMMIT tests/promises/make_samples.py

It calls that release's own modules, so it keeps their names. A release's samples never change.
"""

import asyncio
import contextlib
import json
import os
import random
import shutil
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import msgpack
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from promises import internals, stored, surface
from promises.stored import make_tree
from shiftcast import node
from shiftcast.codec import Code, Encoder, design
from shiftcast.node.metadata.batches import Batches
from shiftcast.node.metadata.manifest import Manifest
from shiftcast.node.metadata.metainfo import Publisher
from shiftcast.node.metadata.packing import pack
from shiftcast.node.metadata.ticket import Ticket
from shiftcast.node.net import discovery
from shiftcast.node.net.multicast.keys import Keys
from shiftcast.node.net.udp import fec, sealing, wire
from shiftcast.node.source.hashing import Hasher
from shiftcast.node.source.origin import Origin
from shiftcast.node.source.source import Source, list_source
from shiftcast.overlay.layout import Feature, Kind, Plan
from shiftcast.overlay.multicast.wire import Beacon, Feedback
from shiftcast.overlay.wire import messages as m
from support import trees
from support.commands import Peers
from support.fleet import Fleet, script
from support.origins import WebServer
from support.release import RELEASES
from support.web import eventually

SAMPLES = stored.HERE / RELEASES[-1]
save = partial(stored.save, SAMPLES.name)
SECRET, PEER, OTHER = bytes(range(16)), b"P" * 16, b"Q" * 16
ADDRESSES = (("192.0.2.7", 7000), ("2001:db8::7", 7001), ("sender.example", 7002))
noise = random.Random(1).randbytes


def hashed(path, places=()):
    source = list_source(Origin([path]), lambda *_: 256 << 10, lambda *_: None, lambda _: None)
    (entries := source.manifest.entries).places.update(places)
    generations = Manifest(entries, 256 << 10, b"").generations
    Hasher(manifest := Manifest(entries, 256 << 10, bytes(32 * generations)), source.origin).run(
        lambda *_: None
    )
    return Source(manifest, source.origin)


def archive(name, folder):
    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", deep=False)

    with tarfile.open(SAMPLES / f"{name}.tar.xz", "w:xz") as made:
        for path in folder.iterdir():
            made.add(path, path.name, filter=anonymous)


def metadata(scratch):
    packed = pack(manifest := hashed(make_tree(scratch)).manifest)
    save("manifest", {"packed": packed, **internals.read_manifest(packed)})
    publishers = {
        "files": Publisher(Plan(Kind.FILES, PEER, 8192, 0, manifest.size, 3, True), packed),
        "large manifest": Publisher(
            Plan(Kind.FILES, PEER, 1 << 18, 20_000, 1 << 33, generation_size=16), noise(20_000)
        ),
        "late hashes": late_publisher(manifest),
        "stream": Publisher(Plan(Kind.STREAM, PEER, 65536, receivers=2)),
        "live": Publisher(Plan(Kind.LIVE, PEER, 8192, 0, 0, 0, False, 11, 16, Feature.LIVE_MESH)),
    }
    made = {name: each.metainfo for name, each in publishers.items()}
    save(
        "metainfo",
        {
            name: {
                "bytes": each.encoded,
                "values": {
                    **vars(each.plan),
                    "key": each.key,
                    "manifest": each.manifest,
                    "info_hash": each.info_hash,
                },
            }
            for name, each in made.items()
        },
    )
    for name, ticket in (
        ("ticket", Ticket(SECRET, made["files"].info_hash, ADDRESSES)),
        ("channel-ticket", Ticket(SECRET, b"", ADDRESSES, made["files"].key)),
    ):
        save(name, {"text": str(ticket), "values": vars(ticket)})


def late_publisher(manifest):
    plan = Plan(Kind.FILES, PEER, 8192, 0, manifest.size, features=Feature.LATE_HASHES)
    return Publisher(plan, pack(manifest, blank=True))


def manifest_2(scratch):
    """With a row in each table, and again as a draft with its batches."""
    twin = noise(2000)
    files = {
        "a": twin,
        "copy": twin,
        "placed": b"later",
        "sub/link": "../a",
        "outside": "..",
        "broken": "none",
    }
    root = trees.make(scratch / "tree", files)
    trees.sparse_file(root / "holes", 1 << 20, {0: noise(4096), 1 << 19: noise(4096)})
    os.link(root / "a", root / "linked")
    os.mkfifo(root / "fifo")
    (root / "placed").chmod(0o600)
    (root / "sub").chmod(0o750)
    index = {path: index for index, path in hashed(root).manifest.entries.paths()}[b"tree/placed"]
    manifest = hashed(root, {index: 600_000}).manifest
    values = internals.read_manifest_2(packed := pack(manifest))
    assert all(values.values()) and values["left out"][0] == 2, values
    publisher, cutter = late_publisher(manifest), Batches(manifest, 0)
    batches = [*cutter.cut(1), cutter.cut_empty(), *cutter.cut(manifest.generations)]
    late = {
        "metainfo": publisher.metainfo.encoded,
        "batches": [m.encode(publisher.sign(each)) for each in batches],
    }
    save("manifest-2", {"packed": packed, "values": values, **late})


def deltas(scratch):
    base, data = stored.versions_of_a_file()
    trees.make(scratch, {"base/file": base, "file": data})
    source = hashed(scratch / "file")
    source.origin.base = os.fsencode(scratch / "base/file")
    packed, listed, patch = pack(source.manifest), source.chunk_list(0), source.patch(0)
    rows = internals.read_chunk_list(packed, listed)
    assert patch and len(rows) > 5
    kinds = internals.delta_kinds()
    save("deltas", {"manifest": packed, "chunk list": listed, "chunks": rows, "patch": patch, "kinds": kinds})


def described(message, encoded):
    return {"name": type(message).__name__, "bytes": encoded, "values": message._asdict()}


def messages(_):
    """No two fields of a message are equal, so that a swap shows; Hello's flags and the like come both ways."""
    publisher = Publisher(Plan(Kind.STREAM, PEER, 8192))
    metainfo, plain = publisher.metainfo, m.Data(5, 6, noise(10), noise(64))
    notices = [
        publisher.signed_hash(9, b"a generation", 4), publisher.abort("café closed"),
        plain._replace(proof=publisher.prove(plain)),
        publisher.sign(m.Hashes(2, 3, noise(32), noise(16), b"")),
        publisher.sign(m.SignedVersion(4, 5, ADDRESSES, metainfo.encoded, b"")),
        publisher.sign(m.Delta(1, 6, 2, 3, noise(20), b"")),
        publisher.sign(m.Group(3, 1, "239.192.1.2", 27182, "192.0.2.1", 7000, 1200, noise(32), noise(32), b"")),
    ]  # fmt: skip
    assert {type(each) for each in notices} == set(m.Notice.__args__)
    statuses = m.Statuses(((PEER, 2, 17, True, "gpu01", "192.0.2.7:7000", OTHER, 900, "no room"),))
    contacts = ((PEER, ADDRESSES), (OTHER, ()))
    every = [
        m.Hello(1, ADDRESSES, 2, False, True, m.CAPABILITIES, b"", "eu"),
        m.Hello(1, (), 3, True, False, 0, m.encode(statuses), ""), m.Metadata(metainfo.encoded), m.Bye("full"),
        m.Ping(1 << 40), m.Pong(300), m.Contacts(contacts, True),
        m.Have(((3, noise(20), False), (4, noise(10), True)), (0, 3, 7, 9)), m.Retract(4, True), m.Seeded((0, 5), True),
        m.Request(5, 6, (noise(10), noise(10)), (b"\0\1\5", b"\2"), False), m.Request(7, 8, (noise(10),), (), True),
        m.SeedRequest(8, (1, 2, 3), 4, True), plain, m.Refuse(5, 2), m.Finished(),
        m.Reports(((PEER, 2, 17, False), (OTHER, 3, 40, True))), statuses, m.Hops(3),
        m.Site(True, False, ((PEER, ADDRESSES, 4, 2, 1),), contacts), m.Complaint((PEER, OTHER)),
        m.Push(7, 8, 900, noise(118), 3, noise(64), 2, noise(8), noise(40)), m.Receipt(5000, (7, 20, 8, 3)),
        m.Offer(9, b"\1\2\3\4\0", b"\0\1\2\3\3", b"\5\6\7\0\1", True),
        m.Subscribe(1, 40, 2, 3, True, False, False), m.Subscribe(4, 41, 0, 16, False, True, False),
        m.Unsubscribe(2, 50), m.Route(3, (PEER, OTHER), True, False, contacts[:1]), m.Repair(60, 5, 3, True, 25),
        m.Decline(61, 4), m.Seek((0, 2), 5), m.Referral(contacts), m.HaveHashes(6), m.WantHashes(2, 4),
        m.HaveVersion(4, 5, noise(32)), m.HaveDeltas(1, (2, 9)), m.WantDelta(0, 7, True), m.NoDelta(1, 8), *notices,
    ]  # fmt: skip
    assert {type(each) for each in every} == set(m.Message.__args__)
    save("messages", [described(each, m.encode(each)) for each in every])
    signed = [{**described(each, m.encode(each)), "signed": metainfo.statement(each)} for each in notices]
    save("signatures", {"metainfo": metainfo.encoded, "notices": signed})
    save("capabilities", {each.name: each.value for each in m.Capability})


def data_connection(_):
    secret, batches = noise(32), [[], [m.Data(5, 6, noise(10), noise(64), noise(size)) for size in (0, 64)]]
    frames = [list(map(m.encode, batch)) for batch in batches]
    sealed = internals.seal_batches(secret, frames)
    save("data-connection", {"secret": secret, "values": batches, "messages": frames, "sealed": sealed})


def multicast(_):
    publisher, signer = Publisher(Plan(Kind.STREAM, PEER, 8192)), Ed25519PrivateKey.generate()
    group = m.Group(**stored.GROUP, signer=signer.public_key().public_bytes_raw(), signature=b"")
    keys, encoded = Keys(group), m.encode(publisher.sign(group))
    plain, coded = internals.seal_multicast_pieces(encoded, 7, stored.MULTICAST_CONTENT, (1, 2))
    made = {
        "metainfo": publisher.metainfo.encoded,
        "group": encoded,
        **{f"IPv{each}": internals.default_group(bytes(16), each) for each in (4, 6)},
        "plain piece 1": plain,
        "coded piece 2": coded,
        "beacon": keys.seal_beacon(Beacon(**stored.BEACON), signer),
        "feedback": keys.seal_feedback(Feedback(**stored.FEEDBACK)),
        "live generation": internals.frame_live_generation(*stored.LIVE_GENERATION),
    }
    save("multicast", {name: data.hex() for name, data in made.items()})


def udp(_):
    offer = wire.UdpOffer(1, 7000, noise(4), noise(32))
    frames = [offer, wire.Resume(900, 31), wire.Stretch(880, b"\0\0\0\2\x91\x0d")]
    acks = [
        wire.Ack(True, False, 70, 123_456, 25, 900, 31, 0b1011_0000_0001, 0b110, 880, b"\0\0\0\2\x91\x0d"),
        wire.Ack(False, True, 71, 123_999, 0, 906, 34, 1, 0),
    ]
    frame = m.encode(m.Data(5, 6, noise(10), noise(1300)))
    cut = fec.FecBlock(31, frame).take(258)
    kept = {
        index: cut[index] for index in (0, 1, 2, 257)
    }  # two plain pieces, and repair with a short and a long index
    plains = [bytes([wire.PROBE]).ljust(40, b"\0"), *(ack.pack() for ack in acks), *kept.values()]
    save(
        "udp",
        {
            "frames": [described(each, wire.encode(each)) for each in frames],
            "acks": [described(each, each.pack()) for each in acks],
            "block": {"number": 31, "frame": frame, "pieces": list(kept.items())},
            "datagrams": {
                "offer": wire.encode(offer),
                "plain": plains,
                "sealed": sealing.Sealer(offer).seal(plains),
            },
        },
    )


def announcement(_):
    made = discovery.announcement(SECRET, ["192.0.2.7", "2001:db8::7"], 7000)
    save(
        "announcement",
        {
            "secret": SECRET,
            "hosts": made.parsed_addresses(),
            "records": {name: getattr(made, name) for name in ("type", "name", "server", "port", "text")},
        },
    )


def coding(_):
    """Payloads of one whole block and a remainder."""
    samples = []
    for length in (3, 5, 11):
        code = Code(length, 2, 64 * (length - 1) + 21)
        data = noise(code.generation_bytes)
        packets = Encoder(code, data).combine(
            [(low | high << length).to_bytes(code.header_size, "little") for low, high in ((2, 1), (3, 3))]
        )
        samples.append(
            {
                "code": (length, 2, code.symbol_size),
                "data": data,
                "packets": [(each.kernel, each.payload) for each in packets],
            }
        )
    save("packets", samples)
    design.save_code(design.construct(design.combination(4, 2)), SAMPLES / "code.json")


def stage(scratch):
    """What `get` leaves when it is killed half-way."""
    with contextlib.closing(Peers()) as peers:
        sender = peers.start("send", make_tree(scratch), "--upload-limit", "200kB")
        peers.start("get", sender.ticket, "-o", scratch / "copy").wait_for_share(0.49)
    archive("stage", scratch / "copy")


def resume(scratch):
    """A seed's, with every field filled: as if the manifest were large, and the hashing slow."""

    async def seed():
        async with internals.fixture_swarm(scratch) as swarm:
            sender = await swarm.send(make_tree(scratch))
            await swarm.get(sender, scratch / "copy", seed=True).wait_for("ticket")
            return sender.ticket

    with (
        mock.patch("shiftcast.node.session.sending.content.INLINE_MANIFEST_BYTES", 0),
        mock.patch(
            "shiftcast.node.session.sending.hashing.BackgroundHasher.ends_in_a_moment", return_value=False
        ),
    ):
        ticket = asyncio.run(seed())
    (path,) = (scratch / "copy").glob(".shiftcast-*.resume")
    assert all(msgpack.unpackb(path.read_bytes().partition(b"\n")[2]).values())
    save("resume", {"ticket": ticket, "name": path.name, "bytes": path.read_bytes()})


def channel(scratch):
    """test_channel.py tells its story. The sender is started twice with version 2, so that the serial is 1."""
    tree, kept, out = scratch / "tree", scratch / "channel", scratch / "out"
    for version, files in (
        (1, {"dropped": b"first", "kept": b"first"}),
        (None, {"kept": b"second"}),
        (2, {}),
    ):
        if files:
            shutil.rmtree(tree, ignore_errors=True)
        with contextlib.closing(Peers()) as peers:
            ticket = peers.start("send", trees.make(tree, files), "--channel", kept).ticket
            if version:
                follower = peers.start("get", ticket, "-o", out, "--follow")
                follower.wait_for("complete", lambda event, version=version: event["version"] == version)
                eventually(kept.with_suffix(".peers").exists)
    assert not [*scratch.rglob("*.new")]
    (folder := SAMPLES / "channel").mkdir()
    for path in (*scratch.glob("channel*"), *out.glob(".shiftcast-*.[clr]*")):
        shutil.copyfile(path, folder / path.name.lstrip("."))
    (folder / "ticket").write_text(ticket + "\n")
    peers = {
        path.name: internals.read_peers(path)
        for path in (folder / "channel.peers", *folder.glob("*.channel"))
    }
    save(
        "channel",
        {"channel": internals.read_channel(kept), "hashes": internals.read_hashes(kept), "peers": peers},
    )


def origin_cache(scratch):
    async def fill(monkeypatch):
        async with WebServer() as server, internals.fixture_swarm(scratch) as swarm:
            stored.as_origin(server, (make_tree(scratch) / "data.bin").read_bytes(), monkeypatch)
            await swarm.get(await swarm.send(stored.ORIGIN_URL, cache=scratch / "cache")).wait()

    with pytest.MonkeyPatch.context() as monkeypatch:
        asyncio.run(fill(monkeypatch))
    archive("cache", scratch / "cache")


def push(scratch):
    """The first of each order and line, as two hosts share a folder and a third fails."""
    fleet, tee = Fleet(scratch / "hosts"), shutil.which("tee")
    for name in ("n1", "n2", "n3"):
        home = fleet.add(name)
        (home / "bin/shiftcast").rename(home / "bin/real")
        script(home / "bin/shiftcast", f'#!/bin/sh\n{tee} orders | real "$@" | {tee} lines\n')
    script(home / "own/tree/run.sh", "in the way")
    hosts = script(scratch / "list", 'n3 get-args="--output own"\n')
    flags = (
        "--hosts",
        hosts,
        "--upload-limit",
        "300kB",
        "--timeout",
        50,
        "--transport",
        "tcp",
        "--reuse",
        "..",
    )
    fleet.push(make_tree(scratch), "n1,n2:../shared", *flags)
    orders, lines = {}, {}
    for home in sorted(fleet.folder.glob("n?")):
        unpacker = msgpack.Unpacker()
        unpacker.feed((home / "orders").read_bytes())
        for order in unpacker:
            orders.setdefault(order["order"], msgpack.packb(order))
        for line in (home / "lines").read_text().replace(str(fleet.folder), "/home").splitlines():
            lines.setdefault(json.loads(line)["event"], line)
    assert orders.keys() >= {"job", "fetch", "fingerprint", "adopt", "beat"}, orders
    assert lines.keys() >= {"ready", "claimed", "progress", "fingerprint", "done", "error", "beat"}, lines
    save("push", {"orders": orders, "lines": lines})


if __name__ == "__main__":
    assert SAMPLES.name in node.__file__, "run it under the newest release"
    SAMPLES.mkdir()
    for make in (
        metadata, manifest_2, deltas, messages, data_connection, udp, multicast, announcement, coding,
        stage, resume, channel, origin_cache, push,
    ):  # fmt: skip
        with tempfile.TemporaryDirectory() as scratch:
            make(Path(scratch))
    for part in surface.PARTS:
        facts = "".join(f"{fact}\n" for fact in sorted(set(part())))
        (SAMPLES / f"{part.__name__}.txt").write_text(facts, encoding="utf-8")
