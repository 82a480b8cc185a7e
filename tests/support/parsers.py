"""Every parser of what a peer sends, as a function of any bytes, with inputs to start from.

A target lets through only what its caller would not catch, and asserts what the caller relies on.
"""

import json
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from random import Random
from tempfile import NamedTemporaryFile
from typing import NamedTuple
from unittest.mock import Mock

from shiftcast.node.delta import chunks, patches
from shiftcast.node.errors import ShiftcastError
from shiftcast.node.metadata import ticket as tickets
from shiftcast.node.metadata.batches import Batches
from shiftcast.node.metadata.entries import FILE, NO_PARENT, Entries, Entry
from shiftcast.node.metadata.manifest import Manifest
from shiftcast.node.metadata.metainfo import Metainfo
from shiftcast.node.metadata.packing import Unpacker, pack
from shiftcast.node.net import framing
from shiftcast.node.net.multicast.blocks import PIECE_STEP, GenerationAssembly, make_pieces
from shiftcast.node.net.tcp import data_connection
from shiftcast.node.net.udp import wire as udp
from shiftcast.node.net.udp.fec import FecBlock
from shiftcast.overlay.layout import Kind
from shiftcast.overlay.multicast import wire as multicast
from shiftcast.overlay.multicast.outgoing_generation import Cut
from shiftcast.overlay.wire import messages as m

from . import arbitrary
from .datagrams import Network, Uplink

RELEASED = Path(__file__).parents[1] / "promises" / "0375a23"
SIZE, PIECE = 4096, PIECE_STEP


class Parser(NamedTuple):
    parse: Callable[[bytes], None]
    seeds: list[bytes]


PARSERS = {}


def parser(*seeds):
    return lambda parse: PARSERS.setdefault(parse.__name__, Parser(parse, list(seeds)))


def released(name):
    return json.loads((RELEASED / f"{name}.json").read_text(), object_hook=_unhex)


def _unhex(fields):
    return bytes.fromhex(fields["hex"]) if "hex" in fields else fields


def joined(*parts):
    return b"".join(len(part).to_bytes(2) + part for part in parts)


def parts_of(data):
    while data:
        end = 2 + int.from_bytes(data[:2])
        yield data[2:end]
        data = data[end:]


class Choices(Random):
    """Draws what the bytes say, and zeros after them."""

    def __init__(self, data):
        self.left = data

    def getrandbits(self, bits):
        taken, self.left = self.left[: -(-bits // 8)], self.left[-(-bits // 8) :]
        return int.from_bytes(taken) & (1 << bits) - 1


def _one_file():
    entries = Entries()
    entries.append(Entry(FILE, NO_PARENT, b"file", 2 * SIZE, digest=bytes(16)))
    return Manifest(entries, SIZE, bytes(64))


MANIFEST = _one_file()
FRAMES = [m.encode(arbitrary.message(Random(seed))) for seed in range(150)]
DATA = m.encode(m.Data(1, 0, b"k", bytes(3000)))


@parser(*FRAMES, *(each["bytes"] for each in released("messages")))
def message(data):
    with suppress(m.Violation):
        if (decoded := m.decode(data)) is not None:
            assert m.decode(m.encode(decoded)) == decoded


@parser(b"".join(len(each).to_bytes(4) + each for each in FRAMES[:3]))
def frames(data):
    with suppress(m.Violation):
        used, needed = framing.split(memoryview(data), m.decode)
        assert 0 <= len(data) - used < needed <= m.MAX_MESSAGE_BYTES + framing.LENGTH_BYTES


@parser(*(Random(seed).randbytes(1500) for seed in range(12)))
def conversation(data):
    rng = Choices(data)
    kind, bulk = rng.choice([*((kind, False) for kind in Kind), (Kind.FILES, True)])
    target = arbitrary.Target(kind, source=bool(rng.randint(0, 1)), bulk=bulk)
    while rng.left:
        target.step(rng)


@parser(data_connection._SCHEMA.encode(data_connection.Batch(1, 2, 100, [b"a", b"b"], [b"", bytes(64)])))
def packet_batch(data):
    """The header on a data connection, past the cipher."""
    opened, connection = iter([data]), data_connection.DataConnection(Mock(), bytes(32), bytes(32))
    connection._read, connection._open = bytes, lambda size: next(opened, None) or bytes(size)
    with suppress(m.Violation):
        assert len(connection.receive()) <= data_connection.MAX_BATCH_PACKETS


@parser(*(each["bytes"] for each in released("metainfo").values() if "bytes" in each))
def metainfo(data):
    with suppress(ShiftcastError):
        assert Metainfo.parse(data).encoded == data


@parser(MANIFEST.encode(), zlib.decompress(released("manifest")["packed"]))
def manifest(data):
    with suppress(ShiftcastError):
        parsed = Manifest.parse(data)
        assert all(
            entry.name not in (b"", b".", b"..") and b"/" not in entry.name for entry in parsed.entries
        )
        if parsed.generations:
            assert all(each.stop <= parsed.generation_bytes for each in parsed.extents(0))


@parser(joined(pack(MANIFEST)), joined(released("manifest")["packed"]))
def packed_manifest(data):
    unpacker = Unpacker()
    with suppress(ShiftcastError):
        for part in parts_of(data):
            unpacker.feed(part)
        unpacker.finish()


@parser(joined(*(m.encode(each._replace(signature=bytes(64))) for each in Batches(MANIFEST, 0).cut(2))))
def hash_batches(data):
    draft = Manifest.parse(MANIFEST.encode(blank=True))
    batches = Batches(draft, 0)
    with suppress(ShiftcastError, m.Violation):
        for part in parts_of(data):
            if isinstance(batch := m.decode(part), m.Hashes):
                batches.learn(batch)
    assert len(draft.encode()) == len(MANIFEST.encode())


@parser(released("ticket")["text"].encode())
def ticket(data):
    """As text, and as a body whose checksum is right."""
    signed = (f"shiftcast{each}{tickets._base32(data + tickets._checksum(each, data))}" for each in "12")
    for text in (data, *signed):
        with suppress(ShiftcastError):
            parsed = tickets.Ticket.parse(text)
            assert tickets.Ticket.parse(str(parsed)) == parsed


@parser(chunks._ROW.pack(0, 100, bytes(16)) + chunks._ROW.pack(100, 50, bytes(16)))
def chunk_list(data):
    assert all(each.start + each.length <= SIZE for each in chunks.parse_list(data, MANIFEST, 0))


BASE = NamedTemporaryFile(buffering=0)  # noqa: SIM115 (it lasts as long as the process)
BASE.write(bytes(2 * SIZE))


def _bases(_):
    return [BASE.name.encode()]


@parser(patches.make_patch(MANIFEST, 0, memoryview(bytearray(b"new".ljust(SIZE, b"\0"))), _bases))
def patch(data):
    made = patches.apply_patch(data, list(MANIFEST.extents(0)), SIZE, _bases)
    assert made is None or len(made) == SIZE


def _sending_end():
    network = Network(0)
    one, other = network.pair(Uplink(network), Uplink(network), True)
    network.run(0.3)
    one.send(m.decode(DATA))
    one.poll()
    return network, one, other


@parser(
    joined(*FecBlock(0, DATA).take(6)[1:]),
    joined(udp.Ack(True, True, 3, 5, 0, 0, 0, 5, 1, 0, len(FRAMES[0]).to_bytes(4) + FRAMES[0]).pack()),
)
def udp_datagrams(data):
    network, one, other = _sending_end()
    with suppress(m.Violation):
        one.selector.path.receive(other.selector.path.sealer.seal(parts_of(data)), network.now)
        network.run(0.1)


@parser(joined(udp.encode(udp.Resume(0, 0)), udp.encode(udp.Stretch(2, b"abc")), FRAMES[0], DATA))
def udp_link_frames(data):
    network, one, _ = _sending_end()
    with suppress(m.Violation):
        for part in parts_of(data):
            one.selector.handle_frame(part, network.now)
        network.run(0.1)


@parser(
    multicast.SCHEMA.encode(multicast.Beacon(1, 2, 1, 1, (0, 1), (0, 9))),
    multicast.SCHEMA.encode(
        multicast.Feedback(bytes(multicast.LISTENER_BYTES), 1, True, 0, 5, 5, 9, (0, 3), [(0, b"\1")])
    ),
)
def multicast_control(data):
    with suppress(m.Violation):
        multicast.SCHEMA.decode(data)


@parser(
    b"".join(
        make_pieces(
            bytes(3 * PIECE), Cut(multicast.Label(0, multicast.Shape(3, True), 0), range(3, 8)), PIECE
        )
    )
)
def multicast_pieces(data):
    size, assemblies = multicast.HEADER_BYTES + PIECE, {}
    for piece in (data[start : start + size] for start in range(0, len(data) - size + 1, size)):
        with suppress(m.Violation):
            label = multicast.Label.parse(piece[: multicast.LABEL_BYTES])
            assemblies.setdefault(label.shape, GenerationAssembly(label.shape, PIECE)).add(
                label.block, [piece]
            )
