"""The promise tests' only contact with private modules. When those change, mend this file and no sample."""

import asyncio
import contextlib
import dataclasses
import os
import socket
from random import Random
from unittest.mock import Mock

from zeroconf import ServiceInfo

from shiftcast.node.channel import store
from shiftcast.node.channel.subscription import Subscription
from shiftcast.node.delta import chunks, patches
from shiftcast.node.metadata.batches import Batches
from shiftcast.node.metadata.metainfo import Metainfo
from shiftcast.node.metadata.packing import Unpacker
from shiftcast.node.metadata.ticket import Ticket
from shiftcast.node.net import discovery
from shiftcast.node.net.multicast.blocks import make_pieces
from shiftcast.node.net.multicast.keys import Keys
from shiftcast.node.net.multicast.reception import Reception
from shiftcast.node.net.multicast.sockets import group_for
from shiftcast.node.net.tcp.data_connection import DataConnection
from shiftcast.node.net.udp import fec, sealing, wire
from shiftcast.node.testing import Swarm
from shiftcast.overlay.multicast.listener import Wants
from shiftcast.overlay.multicast.outgoing_generation import Cut
from shiftcast.overlay.multicast.receiver import with_hash
from shiftcast.overlay.multicast.wire import Label, Shape
from shiftcast.overlay.transfer.deltas import DeltaKind
from shiftcast.overlay.wire import messages
from support.manifests import files_of
from support.release import FIRST

# What a class or a field of a release is called today.
RENAMED = {
    "ask": "request_id",
    "rows": "vectors",
    "whole": "complete",
    "Head": "Metadata",
    "Deal": "SeedRequest",
    "Dealt": "Seeded",
    "Seal": "SignedHash",
    "Note": "Ack",
    "pin": "info_hash",
    "wants_head": "wants_metainfo",
    "frugal": "leave_early",
    "exact": "systematic",
}

# Released messages that are no longer spoken. Only a live stream's may go, since files and lossless streams must
# still be fetched from each release. Their tags stay unused.
RETIRED = {FIRST: {"Route", "Follow", "Feed", "Unfollow", "Push"}}

# For each sort of record: the module with its classes, its reader and its writer.
CODECS = {
    "messages": (messages, messages.decode, messages.encode),
    "frames": (wire, wire.decode, wire.encode),
    "acks": (wire, wire.Ack.unpack, wire.Ack.pack),
}


def today(name):
    return RENAMED.get(name, name)


def _class(module, name):
    return wire.UdpOffer if (module, name) == (wire, "Offer") else getattr(module, today(name))


def read_record(sort, data, name, fields):
    module, decode, _ = CODECS[sort]
    record = decode(data)
    assert type(record) is _class(module, name)
    return {field: getattr(record, today(field)) for field in fields}


def is_ignored(message):
    return messages.decode(message) is None


def write_record(sort, name, values):
    module, _, encode = CODECS[sort]
    return bytes(encode(_class(module, name)(**{today(key): value for key, value in values.items()})))


def read_ticket(text, fields):
    return {field: getattr(Ticket.parse(text), today(field)) for field in fields}


def write_ticket(values):
    return str(Ticket(**{today(field): value for field, value in values.items()}))


def readdressed(ticket, *addresses):
    return str(dataclasses.replace(Ticket.parse(ticket), addresses=addresses))


def addresses_in(ticket):
    return Ticket.parse(ticket).addresses


def dialling_only(*addresses):
    """Settings for a peer of the fixture. What is stored names ports that are no longer the test's own."""
    return {"neighbours": addresses}


@contextlib.asynccontextmanager
async def fixture_swarm(folder):
    async with (swarm := Swarm(folder))._running():
        yield swarm


def read_metainfo(data, fields):
    metainfo = Metainfo.parse(data)
    plan = {field.name for field in dataclasses.fields(metainfo.plan)}
    return {
        field: getattr(metainfo.plan if today(field) in plan else metainfo, today(field)) for field in fields
    }


def pass_on_metainfo(data):
    return Metainfo.parse(data).encoded


def executable(entry):
    return entry.kind == 0 and bool(entry.mode & 0o100)


def _unpacked(packed):
    unpacker = Unpacker()
    unpacker.feed(packed)
    return unpacker.finish()


def read_manifest(packed):
    return _listed(_unpacked(packed))


def read_manifest_2(packed, batches=()):
    """With all that version 2 adds. `batches` are the messages that fill in a draft."""
    filler = Batches(manifest := _unpacked(packed), 0)
    for batch in batches:
        filler.learn(messages.decode(batch))
    entries = manifest.entries
    return _listed(manifest) | {
        "modes": tuple(entries.modes),
        "holes": tuple((index, *edges) for index, edges in entries.holes.items()),
        **{table: tuple(getattr(entries, table).items()) for table in ("copies", "hard_links", "places")},
        "left out": (entries.omitted, *((each.reason, each.path) for each in entries.omissions)),
        "files": tuple(files_of(manifest)),
        "whole digests": bytes(entries.whole_digests()),
    }


def _listed(manifest):
    fields = ("kind", "size", "mtime_ns", "target", "digest")
    return {
        "entries": tuple(
            {"path": path, "executable": executable(manifest.entries[index])}
            | {field: getattr(manifest.entries[index], field) for field in fields}
            for index, path in manifest.entries.paths()
        ),
        "generation_bytes": manifest.generation_bytes,
        "hashes": tuple(map(manifest.generation_hash, range(manifest.generations))),
    }


def signed_bytes(metainfo, notice):
    return Metainfo.parse(metainfo).statement(messages.decode(notice))


def is_signed(metainfo, notice):
    return Metainfo.parse(metainfo).signed(messages.decode(notice))


def seal_datagrams(offer, plains):
    return list(map(bytes, sealing.Sealer(wire.decode(offer)).seal(plains)))


def open_datagrams(offer, datagrams):
    return list(map(bytes, sealing.Opener(wire.decode(offer)).open(list(datagrams))[0]))


def probe_byte():
    return wire.PROBE


def cut_pieces(number, frame, count):
    return list(map(bytes, fec.FecBlock(number, frame).take(count)))


def join_pieces(length, pieces):
    assembly = fec.FrameAssembly(length)
    return [assembly.add([piece]) for piece in pieces][-1]


def announce(secret, hosts, port, fields):
    return {field: getattr(discovery.announcement(secret, hosts, port), field) for field in fields}


def read_announcement(secret, hosts, records):
    name, port, text, server = (records[field] for field in ("name", "port", "text", "server"))
    found = ServiceInfo(
        records["type"], name, port, properties=text, server=server, parsed_addresses=list(hosts)
    )
    return discovery.vouched_for(secret, found)


def delta_kinds():
    return {"chunk list": int(DeltaKind.CHUNKS), "patch": int(DeltaKind.PATCH)}


def make_chunk_list(packed, data):
    return chunks.make_list(_unpacked(packed), 0, memoryview(data))


def read_chunk_list(packed, encoded):
    return tuple(
        (each.start, each.length, each.digest) for each in chunks.parse_list(encoded, _unpacked(packed), 0)
    )


def apply_patch(packed, patch, base):
    manifest = _unpacked(packed)
    extents, size = list(manifest.extents(0)), manifest.generation_length(0)
    return bytes(patches.apply_patch(patch, extents, size, lambda _: [os.fsencode(base)]) or b"")


def read_channel(path):
    with store.open_channel(path) as channel:
        ticket = Ticket(channel.secret, b"", (("127.0.0.1", channel.port),), channel.public_key)
        return {
            "ticket": str(ticket),
            "version": channel.number,
            "serial": channel.serial,
            "files": channel.fingerprint,
        }


def forget_port(path):
    with store.open_channel(path) as channel:
        channel.port = 0
        channel.save()


def read_hashes(channel):
    hashed = store.load_hashes(channel)
    return hashed and _listed(hashed.manifest) | {"stamps": tuple(hashed.stat_keys)}


def peers_file(channel):
    return store.beside(channel, store.PEERS)


def read_peers(path):
    """Whom a peer would call after a restart, by a sender's `.peers` or a receiver's `.channel`."""
    session = Mock(open_channel=lambda key: (Mock(), Mock()), cleanup=contextlib.ExitStack())
    asyncio.run(Subscription(session, b"", path).load())
    return tuple((each.peer, each.addresses) for each in session.begin_with.call_args.args[0])


def capabilities():
    return {each.name: each.value for each in messages.Capability}


def read_hello(version):
    """Raises what a greeting in that version of the protocol does."""
    return messages.decode(messages.encode(messages.Hello(version, (), 0, False, False)))


@contextlib.contextmanager
def _data_connection(secret):
    """With the plain socket at its other end."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
        server.accept()[0] as far,
    ):
        yield DataConnection(near, secret, secret), far


def seal_batches(secret, batches):
    with _data_connection(secret) as (connection, far), far.makefile("rb") as sealed:
        for batch in batches:
            connection.send(list(map(messages.decode, batch)))
        connection.interrupt()
        return sealed.read()


def open_batches(secret, sealed, count):
    with _data_connection(secret) as (connection, far):
        far.sendall(sealed)
        far.shutdown(socket.SHUT_WR)
        batches = [connection.receive() for _ in range(count)]
    return [
        [(each.request_id, each.generation, each.kernel, bytes(each.payload), each.proof) for each in batch]
        for batch in batches
    ]


def default_group(secret, ip_version):
    return group_for(secret, ip_version).packed


def seal_multicast_pieces(group, generation, content, indices):
    """`content` fills two pieces."""
    label, group = Label(generation, Shape(2, True), 0), messages.decode(group)
    plains = [
        make_pieces(content, Cut(label, range(each, each + 1)), group.piece_bytes)[0] for each in indices
    ]
    return Keys(group).sealer().seal(plains)


def join_multicast_pieces(group, generation, pieces):
    reception = Reception(messages.decode(group), Random(0), 0)
    reception.listener.want(Wants((generation, generation + 1)))
    reception.take(pieces, 0)
    return reception.assembled


def open_beacon(group, datagram, fields):
    beacon = Keys(messages.decode(group)).open_beacon(datagram, 0)
    return {field: getattr(beacon, today(field)) for field in fields}


def open_feedback(group, datagram, fields):
    feedback = Keys(messages.decode(group)).open_feedback(datagram)
    return {field: getattr(feedback, today(field)) for field in fields}


def frame_live_generation(signed_hash, data):
    return with_hash(messages.SignedHash(*signed_hash), data)
