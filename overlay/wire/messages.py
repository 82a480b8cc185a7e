"""The wire messages: msgpack arrays of a tag and fields, checked on arrival. See docs/reference/protocol.md."""

from collections.abc import Sequence
from enum import IntEnum, IntFlag
from typing import Literal, NamedTuple

from .schema import Added, Buffer, Records, Schema, listed, number, sized
from .schema import Violation as Violation

VERSION = 1
ID_BYTES = 16
MAX_SYMBOL_BYTES = 256 << 10
MAX_PAYLOAD_BYTES = MAX_SYMBOL_BYTES + 64
MAX_MESSAGE_BYTES = MAX_SYMBOL_BYTES + 4096
MAX_ADDRESSES = 8
MAX_CONTACTS = 16
MAX_BATCH = 64
MAX_OPEN = 160
MAX_URGENT = 16
ENDLESS = 1 << 62  # as a generation's number
STANDING = 0  # the request_id of the Data that answers a standing request
MAX_EDGES = 8192
MAX_REPORTS = 4096
MAX_STATUSES = 128
MAX_SUPPLIERS = 12
MAX_NAME_LENGTH = 64
MAX_FAILURE_LENGTH = 300
MAX_GATEWAYS, MAX_ALIKE, MAX_PACE = 8, 4, 5
MAX_DEPTH = 64
MAX_KEPT_VERSIONS = 3
MAX_WEIGHT = 16
MAX_REFERRALS, MAX_COMPLAINTS = 2, 8
STRIPES = 5
MAX_HASHES_BYTES = 32 << 10
MAX_HASH_BATCHES = 1 << 15
MAX_WANTED_BATCHES = 32
MAX_ENCODINGS = 1024
MAX_DELTA_PART_BYTES = 32 << 10
MAX_DELTA_PARTS = 256
LEAST_PIECE_BYTES, MAX_PIECE_BYTES = 1200, 9000

Address = tuple[str, int]


class Capability(IntFlag):
    """What a peer understands beyond the first release. Bits are never reused, and unknown ones are ignored."""

    LONG_RECORDS = 1  # the records inside a message may have more fields
    DATA_CONNECTIONS = 1 << 1
    STATUSES = 1 << 3  # it takes Statuses and Hops, and so routes reports
    SITES = 1 << 4
    INTEREST = 1 << 5
    DETACH = 1 << 6
    STANDING = 1 << 7
    OCB = 1 << 8  # on data connections
    DELTAS = 1 << 10


CAPABILITIES = sum(each.value for each in Capability)


class Contact(NamedTuple):
    peer: bytes  # empty for the addresses in a ticket, whose owner is not known yet
    addresses: tuple[Address, ...]


class Report(NamedTuple):
    peer: bytes
    serial: int
    position: int
    finished: bool
    # The rest travels only in Statuses.
    name: str = ""  # the host's
    address: str = ""
    copy: bytes = b""  # the same for receivers that save in the same place
    done_bytes: int = 0
    failure: str = ""
    suppliers: tuple[bytes, ...] = ()  # where the source leaves early: the neighbours that it can count on


class Hello(NamedTuple):
    version: int
    addresses: tuple[Address, ...]
    need: int
    relay: bool
    wants_metainfo: bool
    capabilities: int = 0
    statuses: bytes = b""  # of a visitor: an encoded Statuses message
    site: str = ""
    kept: Sequence[tuple[int, int, bytes]] = ()  # versions that it stays with, even once superseded


class Metadata(NamedTuple):
    encoded: bytes


class ByeCode(IntEnum):
    """What the sender of a `Bye` holds against the other end. Values are never reused; unknown ones are ignored."""

    NO_FAULT = 0
    VIOLATION = 1
    WRONG_PACKET = 2


class Bye(NamedTuple):
    reason: str  # for people to read
    code: int = ByeCode.NO_FAULT


# Releases 0375a23 and b0683fb send no code, and know this reason by its words, so those must never change.
WRONG_PACKET = Bye("it vouched for a wrong packet", ByeCode.WRONG_PACKET)


class Ping(NamedTuple):
    token: int


class Pong(NamedTuple):
    token: int


class Contacts(NamedTuple):
    contacts: Sequence[tuple[bytes, tuple[Address, ...]]]
    wants_more: bool


class Have(NamedTuple):
    vectors: Sequence[tuple[int, bytes, bool]]  # generation, kernels, and whether those packets have proofs
    complete: Sequence[int]


class Retract(NamedTuple):
    generation: int
    polluted: bool


class Interest(NamedTuple):
    """What a peer wants, of the generations that it lacks. The defaults hold until it says otherwise."""

    start: int = 0
    stop: int = ENDLESS
    urgent: Sequence[int] = ()
    keeps: bool = False  # it drops nothing that it gets; said only where the source leaves early


class Detach(NamedTuple):
    """In a channel: the sender has left this link's version, and will begin again with a hello."""

    packets: int  # all the Data that it has sent on the link, since those may arrive out of turn


class Seeded(NamedTuple):
    edges: Sequence[int]
    proven: bool = False


class Unseeded(NamedTuple):
    """The source has taken these back from a share, unsent."""

    generations: Sequence[int]


class Request(NamedTuple):
    request_id: int
    generation: int
    kernels: Sequence[bytes]
    shifts: Sequence[bytes]  # empty when the neighbour says that it has the complete generation
    proven: bool = False


class SeedRequest(NamedTuple):
    request_id: int
    generations: Sequence[int]
    packets: int
    proven: bool = False


class StandingRequest(NamedTuple):
    """Send a full rank of each of these, as soon as it is complete."""

    generations: Sequence[int]


class Cancel(NamedTuple):
    generations: Sequence[int]


class Unserved(NamedTuple):
    """No packet of these will answer a standing request."""

    generations: Sequence[int]


class WantShare(NamedTuple):
    generations: Sequence[int]  # for the source to choose from
    most: int


class Dealt(NamedTuple):
    """Generations that the source has dealt to nobody else."""

    generations: Sequence[int]


class Coming(NamedTuple):
    """The sender has a standing request for this share, and takes such requests for it."""

    generations: Sequence[int]
    hops: int  # from the source


class NotComing(NamedTuple):
    generations: Sequence[int]


class Data(NamedTuple):
    request_id: int
    generation: int
    kernel: bytes
    payload: Buffer
    proof: bytes = b""  # the publisher's signature on this very packet


class Refuse(NamedTuple):
    request_id: int
    packets: int


class Finished(NamedTuple):
    pass


class Reports(NamedTuple):
    reports: Sequence[tuple[bytes, int, int, bool]]


class Statuses(NamedTuple):
    reports: Sequence[tuple[bytes, int, int, bool, str, str, bytes, int, str, tuple[bytes, ...]]]


class Hops(NamedTuple):
    hops: int  # from the sender to the source; 0 if it knows no way


class Gateway(NamedTuple):
    peer: bytes
    addresses: tuple[Address, ...]
    hops: int
    precedence: int
    pace: int  # its far links need a timeout of 2 ** pace seconds


class Site(NamedTuple):
    far: bool  # as the sender sees this link
    wide: bool  # the source has found that crossing costs no time
    gateways: Sequence[tuple[bytes, tuple[Address, ...], int, int, int]]  # of the sender's site
    alike: Sequence[tuple[bytes, tuple[Address, ...]]]  # those who seem to be of the receiver's


class SignedHash(NamedTuple):
    generation: int
    size: int  # 0 marks the end of the stream
    digest: bytes
    keep_from: int
    signature: bytes
    length: int = 0  # to which it expands; 0 if it is not compressed


class Abort(NamedTuple):
    reason: str
    signature: bytes


class Push(NamedTuple):
    """Packets of a live generation, with its signed hash."""

    serial: int  # on this link; 0 asks for no receipt
    generation: int
    size: int
    digest: bytes
    keep_from: int
    signature: bytes
    stripe: int
    kernels: bytes  # empty for the stripe exactly as the source made it, and for a whole small generation
    payload: bytes

    @property
    def signed_hash(self) -> SignedHash:
        return SignedHash(*self[1:6])


class Receipt(NamedTuple):
    clock: int  # the sender's, in milliseconds from when the link came up
    arrivals: Sequence[int]  # a push's serial, the milliseconds since it came, and so on


class Offer(NamedTuple):
    """What a peer can give of a live stream. The three strings have a byte for each stripe."""

    # Its newest complete generation plus 2; 1 before the first; 0 while it does not know the stream.
    edge: int
    depths: bytes  # hops from the source to its children; 0 if it takes none
    urgencies: bytes  # the least that finds room
    weights: bytes  # the least that displaces a child
    reachable: bool  # somebody has dialled it


class Subscribe(NamedTuple):
    stripe: int
    start: int
    urgency: int
    weight: int
    lead: bool  # small generations come this way
    systematic: bool
    renewal: bool  # new terms for a subscription that stands


class Unsubscribe(NamedTuple):
    stripe: int
    stop: int


class Route(NamedTuple):
    stripe: int
    path: Sequence[bytes]  # the peers from the source to the sender; empty to refuse or end a subscription
    leaving: bool  # notice to find another parent
    broken: bool  # some peer on the path has lost its parent
    above: Sequence[tuple[bytes, tuple[Address, ...]]]  # the sender's parent, if it has one


class Repair(NamedTuple):
    generation: int
    stripe: int
    packets: int  # 0 withdraws what was asked of the generation
    systematic: bool
    waited: int  # milliseconds; the longer, the longer a queue it may join


class Decline(NamedTuple):
    generation: int
    stripe: int


class Seek(NamedTuple):
    stripes: Sequence[int]
    weight: int


class Referral(NamedTuple):
    contacts: Sequence[tuple[bytes, tuple[Address, ...]]]


class Complaint(NamedTuple):
    peers: Sequence[bytes]  # the latest that the sender has banned


class HaveHashes(NamedTuple):
    batches: int


class WantHashes(NamedTuple):
    first: int
    batches: int


class Encoding(NamedTuple):
    """A compressed generation's size and hash, and how to make it again."""

    size: int
    digest: bytes
    level: int
    width: int
    library: int  # zstd's version


class WantEncodings(NamedTuple):
    edges: Sequence[int]
    plain: bool  # compressing these would be in vain


class Hashes(NamedTuple):
    """A batch that goes on filling in a draft manifest, or that settles how some generations travel."""

    number: int
    until: int  # with it, every generation before this one has its hash
    hashes: bytes
    digests: bytes
    signature: bytes
    plain: Sequence[int] = ()  # the edges of runs
    compressed: Sequence[tuple[int, int, bytes, int, int, int]] = ()  # each generation, and its `Encoding`

    @property
    def settles(self) -> bool:
        return bool(self.plain or self.compressed)


class HaveVersion(NamedTuple):
    """The newest of a channel's versions that the sender knows. The greater of two is the newer."""

    number: int = 0
    serial: int = 0  # rises when the same files are published again, as after a restart
    info_hash: bytes = b""


class SignedVersion(NamedTuple):
    number: int
    serial: int
    addresses: tuple[Address, ...]  # of the publisher
    metainfo: bytes
    signature: bytes


class HaveDeltas(NamedTuple):
    kind: int
    edges: Sequence[int]


class WantDelta(NamedTuple):
    kind: int
    generation: int
    onward: bool  # fetch it from the source if need be


class Delta(NamedTuple):
    """One part of a generation's chunk list or patch."""

    kind: int
    generation: int
    number: int
    parts: int
    data: bytes
    signature: bytes


class NoDelta(NamedTuple):
    kind: int
    generation: int


class Group(NamedTuple):
    """Where the source multicasts, and under what key. It replaces any with a lower serial."""

    serial: int
    version: int  # of the datagrams
    address: str
    port: int
    source: str  # where feedback goes
    source_port: int
    piece_bytes: int
    key: bytes
    signer: bytes  # the public key of the beacons
    signature: bytes


Notice = SignedHash | Abort | Hashes | SignedVersion | Delta | Group | Data  # what a publisher signs

Message = (
    Hello | Metadata | Bye | Ping | Pong | Contacts | Have | Retract | Interest | Detach | Seeded
    | Request | SeedRequest | Data | Refuse | Finished | Reports | Statuses | Hops | SignedHash | Abort
    | Push | Receipt | Offer | Subscribe | Unsubscribe | Route | Repair | Decline | Seek | Referral | Complaint
    | HaveHashes | WantHashes | Hashes | WantEncodings | HaveVersion | SignedVersion | Site
    | HaveDeltas | WantDelta | Delta | NoDelta
    | Group | StandingRequest | Cancel | Unserved | WantShare | Dealt | Coming | NotComing | Unseeded
)  # fmt: skip

_count = number()
_edges = listed(_count, MAX_EDGES)
_generations = listed(_count, MAX_OPEN)
_peer = sized(bytes, ID_BYTES, ID_BYTES)
_addresses = listed(tuple[sized(str, 1, 253), number(1, 65535)], MAX_ADDRESSES)  # type: ignore[misc]
_kernel = sized(bytes, 1, 1024)
_digest = sized(bytes, 32, 32)
_version = tuple[_count, _count, _digest]  # type: ignore[valid-type]
_encoding = tuple[_count, number(1), _digest, number(1, 9), Literal[1, 2, 4], _count]  # type: ignore[valid-type, misc]
_signature = sized(bytes, 64, 64)
_batch = number(1, MAX_BATCH)
_stripe, _stripe_or_any = number(0, STRIPES - 1), number(0, STRIPES)
_by_stripe = sized(bytes, STRIPES, STRIPES)
_weight = number(0, MAX_WEIGHT)
_contacts = Records(MAX_CONTACTS, dict(peer=_peer, addresses=_addresses))
_vectors = Records(MAX_OPEN, dict(generation=_count, kernels=sized(bytes, 1, 1 << 15), proven=bool))
_reports = Records(MAX_REPORTS, dict(peer=_peer, serial=_count, position=_count, finished=bool))
_gateways = Records(MAX_GATEWAYS, dict(
    _contacts.fields, hops=number(0, MAX_DEPTH), precedence=number(0, 3), pace=number(0, MAX_PACE),
))  # fmt: skip
_statuses = Records(MAX_STATUSES, dict(
    _reports.fields, name=sized(str, 0, MAX_NAME_LENGTH), address=sized(str, 0, MAX_NAME_LENGTH),
    copy=sized(bytes, 0, ID_BYTES), done_bytes=_count, failure=sized(str, 0, MAX_FAILURE_LENGTH),
    suppliers=Added(listed(_peer, MAX_SUPPLIERS), ()),
))  # fmt: skip

# The wire format. A tag is never reused, and a message gains only `Added` fields, at its end.
SCHEMA = Schema[Message]({
    0: (Hello, dict(version=_count, addresses=_addresses, need=number(0, 3), relay=bool, wants_metainfo=bool,
                    capabilities=Added(_count, 0), statuses=Added(sized(bytes, 0, 2048), b""),
                    site=Added(sized(str, 0, MAX_NAME_LENGTH), ""),
                    kept=Added(listed(_version, 8), ()))),
    1: (Metadata, dict(encoded=sized(bytes, 1, MAX_SYMBOL_BYTES))),
    2: (Bye, dict(reason=sized(str, 0, 200), code=Added(_count, 0))),
    3: (Ping, dict(token=_count)),
    4: (Pong, dict(token=_count)),
    5: (Contacts, dict(contacts=_contacts, wants_more=bool)),
    6: (Have, dict(vectors=_vectors, complete=_edges)),
    7: (Retract, dict(generation=_count, polluted=bool)),
    8: (Seeded, dict(edges=_edges, proven=bool)),
    9: (Request, dict(request_id=_count, generation=_count, kernels=listed(_kernel, MAX_BATCH, 1),
                      shifts=listed(sized(bytes, 0, 256), MAX_BATCH), proven=bool)),
    10: (SeedRequest, dict(request_id=_count, generations=listed(_count, MAX_OPEN, 1), packets=_batch, proven=bool)),
    11: (Data, dict(request_id=_count, generation=_count, kernel=_kernel, payload=sized(bytes, 1, MAX_PAYLOAD_BYTES),
                    proof=sized(bytes, 0, 64))),
    12: (Refuse, dict(request_id=_count, packets=_batch)),
    13: (Finished, {}),
    14: (Reports, dict(reports=_reports)),
    15: (SignedHash, dict(generation=_count, size=_count, digest=_digest, keep_from=_count, signature=_signature,
                          length=Added(_count, 0))),
    16: (Abort, dict(reason=sized(str, 1, 2000), signature=_signature)),
    # 17 to 21 were the first release's live tree.
    25: (Group, dict(serial=_count, version=_count, address=sized(str, 1, 64), port=number(1, 65535),
                     source=sized(str, 1, 64), source_port=number(1, 65535),
                     piece_bytes=number(LEAST_PIECE_BYTES, MAX_PIECE_BYTES), key=_digest, signer=_digest,
                     signature=_signature)),
    26: (Statuses, dict(reports=_statuses)),
    27: (Hops, dict(hops=_count)),
    28: (Interest, dict(start=_count, stop=_count, urgent=listed(_count, MAX_URGENT), keeps=bool)),
    29: (Detach, dict(packets=_count)),
    30: (Site, dict(far=bool, wide=bool, gateways=_gateways, alike=Records(MAX_ALIKE, _contacts.fields))),
    34: (Complaint, dict(peers=listed(_peer, MAX_COMPLAINTS))),
    35: (Push, dict(serial=_count, generation=_count, size=number(1), digest=sized(bytes, 32, 128), keep_from=_count,
                    signature=_signature, stripe=_stripe_or_any, kernels=sized(bytes, 0, 1024),
                    payload=sized(bytes, 1, MAX_SYMBOL_BYTES))),
    36: (Receipt, dict(clock=_count, arrivals=listed(_count, 2 * MAX_BATCH))),
    37: (Offer, dict(edge=_count, depths=_by_stripe, urgencies=_by_stripe, weights=_by_stripe, reachable=bool)),
    38: (Subscribe, dict(stripe=_stripe, start=_count, urgency=number(0, 3), weight=_weight, lead=bool, systematic=bool,
                         renewal=bool)),
    39: (Unsubscribe, dict(stripe=_stripe, stop=_count)),
    40: (Route, dict(stripe=_stripe, path=listed(_peer, MAX_DEPTH), leaving=bool, broken=bool,
                     above=_contacts._replace(most=1))),
    41: (Repair, dict(generation=_count, stripe=_stripe_or_any, packets=number(0, 4), systematic=bool, waited=_count)),
    42: (Decline, dict(generation=_count, stripe=_stripe_or_any)),
    43: (Seek, dict(stripes=listed(_stripe, STRIPES), weight=_weight)),
    44: (Referral, dict(contacts=_contacts._replace(most=MAX_REFERRALS))),
    45: (HaveHashes, dict(batches=_count)),
    46: (WantHashes, dict(first=_count, batches=number(1, MAX_WANTED_BATCHES))),
    47: (Hashes, dict(number=_count, until=_count, hashes=sized(bytes, 0, MAX_HASHES_BYTES),
                      digests=sized(bytes, 0, MAX_HASHES_BYTES), signature=_signature,
                      plain=Added(_edges, ()), compressed=Added(listed(_encoding, MAX_ENCODINGS), ()))),
    48: (HaveVersion, dict(number=_count, serial=_count, info_hash=sized(bytes, 0, 32))),
    49: (SignedVersion, dict(number=number(1), serial=_count, addresses=_addresses,
                             metainfo=sized(bytes, 1, MAX_SYMBOL_BYTES), signature=_signature)),
    50: (StandingRequest, dict(generations=_generations)),
    51: (Cancel, dict(generations=_generations)),
    52: (Unserved, dict(generations=_generations)),
    53: (WantShare, dict(generations=_generations, most=number(1, MAX_OPEN))),
    54: (Dealt, dict(generations=_generations)),
    55: (Coming, dict(generations=_generations, hops=number(1, MAX_DEPTH))),
    56: (NotComing, dict(generations=_generations)),
    57: (Unseeded, dict(generations=_generations)),
    58: (WantEncodings, dict(edges=_edges, plain=bool)),
    59: (HaveDeltas, dict(kind=_count, edges=_edges)),
    60: (WantDelta, dict(kind=_count, generation=_count, onward=bool)),
    61: (Delta, dict(kind=_count, generation=_count, number=_count, parts=number(1, MAX_DELTA_PARTS),
                     data=sized(bytes, 0, MAX_DELTA_PART_BYTES), signature=_signature)),
    62: (NoDelta, dict(kind=_count, generation=_count)),
})  # fmt: skip
# A later Hello may hold anything after its version.
_VERSION_ALONE = Schema[dict[str, int]]({0: (dict, dict(version=_count))})


encode = SCHEMA.encode


def decode(frame: Buffer) -> Message | None:
    """The message, or None for a tag from a later release."""
    if frame[1:2] == b"\0" and (hello := _VERSION_ALONE.decode(frame)) and hello["version"] != VERSION:
        behind = "this" if hello["version"] > VERSION else "that"
        raise Violation(
            f"it speaks protocol version {hello['version']}, not {VERSION}; upgrade {behind} shiftcast"
        )
    message = SCHEMA.decode(frame)
    if (type(message) is Have and len(message.complete) % 2) or (
        type(message) is Seeded and len(message.edges) % 2
    ):
        raise Violation(f"a {type(message).__name__} message has a bad run of generations")
    return WRONG_PACKET if type(message) is Bye and message == Bye(WRONG_PACKET.reason) else message
