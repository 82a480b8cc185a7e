"""The metainfo: what a ticket pins. It fixes the plan, the publisher's key, and the manifest or its hashes."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import msgpack
from blake3 import blake3
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from ...codec import Code
from ...overlay.layout import Feature, Kind, Layout, Plan
from ...overlay.live.stripes import digest_of
from ...overlay.wire.messages import (
    ID_BYTES,
    MAX_REPORTS,
    MAX_SYMBOL_BYTES,
    Abort,
    Data,
    Delta,
    Group,
    Hashes,
    Notice,
    SignedHash,
    SignedVersion,
)
from ..errors import ShiftcastError
from ..text import size_text
from .manifest import MAX_CONTENT_BYTES, MAX_GENERATION_BYTES, MAX_MANIFEST_BYTES, is_plain_name

VERSION = 2  # adds the features at the end; a plan with none is written as version 1
INLINE_MANIFEST_BYTES = 16 << 10
MAX_RECEIVERS = MAX_REPORTS - 96
# The plan's fields in the order in which they travel, after the version and before the key and the manifest.
_PLAN_FIELDS = {
    "kind": int, "source": bytes, "symbol_size": int, "manifest_size": int, "content_size": int,
    "receivers": int, "leave_early": bool, "block_length": int, "generation_size": int,
}  # fmt: skip

Signable = TypeVar("Signable", SignedHash, Abort, Hashes, SignedVersion, Delta, Group)


@dataclass(frozen=True)
class Metainfo:
    plan: Plan
    key: bytes
    manifest: bytes  # the packed manifest itself, or the hashes of the generations that carry it; or a stream's name

    @property
    def stream_name(self) -> bytes:
        return self.manifest or b"stream"

    @cached_property
    def encoded(self) -> bytes:
        plan = (getattr(self.plan, name) for name in _PLAN_FIELDS)
        version, added = (VERSION, [int(self.plan.features)]) if self.plan.features else (1, [])
        return msgpack.packb((version, *plan, self.key, self.manifest, *added))

    @cached_property
    def info_hash(self) -> bytes:
        return blake3(self.encoded).digest()

    @classmethod
    def parse(cls, encoded: bytes) -> "Metainfo":
        malformed = ShiftcastError(
            "the sender's description of the content is malformed; ask for a new ticket"
        )
        newer = ShiftcastError("the sender runs a newer shiftcast; upgrade this one")
        try:
            # The version is read alone, since a later one may hold anything after it.
            unpacker = msgpack.Unpacker(max_buffer_size=len(encoded) + 1, max_array_len=64, max_map_len=0)
            unpacker.feed(encoded)
            length, version = unpacker.read_array_header(), unpacker.unpack()
            if type(version) is int and version > VERSION:
                raise newer
            fields = [unpacker.unpack() for _ in range(length - 1)]
            fields += [0] * (version == 1)
            if list(map(type, fields)) != [*_PLAN_FIELDS.values(), bytes, bytes, int] or fields[-1] < 0:
                raise malformed
            if fields[-1] & ~sum(Feature):
                raise newer
            plan = dict(zip(_PLAN_FIELDS, fields, strict=False))
            metainfo = cls(
                Plan(kind=Kind(plan.pop("kind")), features=Feature(fields[-1]), **plan), *fields[-3:-1]
            )
            Code(metainfo.plan.block_length, metainfo.plan.generation_size, metainfo.plan.symbol_size)
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise malformed from error
        for name, size, limit in (
            ("manifest", metainfo.plan.manifest_size, MAX_MANIFEST_BYTES),
            ("content", metainfo.plan.content_size, MAX_CONTENT_BYTES),
        ):
            if size > limit:
                raise ShiftcastError(
                    f"the {name} is {size_text(size)}, past the limit of {size_text(limit)}; ask for it in parts"
                )
        if not metainfo._is_sound() or metainfo.encoded != encoded:
            raise malformed
        return metainfo

    def _is_sound(self) -> bool:
        plan = self.plan
        return (
            min(plan.manifest_size, plan.content_size, plan.receivers) >= 0
            and (plan.kind == Kind.FILES or plan.manifest_size == plan.content_size == 0)
            and (plan.kind == Kind.FILES or is_plain_name(self.stream_name))
            and (plan.content_size > 0 or Feature.LATE_HASHES not in plan.features)
            and (len(plan.source), len(self.key)) == (ID_BYTES, 32)
            and 1024 <= plan.symbol_size <= MAX_SYMBOL_BYTES
            and plan.generation_size <= 64
            and plan.receivers <= MAX_RECEIVERS
            and plan.generation_bytes <= MAX_GENERATION_BYTES
            and (not plan.manifest_size or len(self.manifest) == 32 * Layout(plan).manifest_generations)
        )

    def signed(self, notice: Notice) -> bool:
        return is_signed(self.key, self.info_hash, notice)

    def statement(self, notice: Notice) -> bytes:
        return _statement(self.info_hash, notice)


def is_signed(key: bytes, info_hash: bytes, notice: Notice) -> bool:
    signature = notice.proof if isinstance(notice, Data) else notice.signature
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, _statement(info_hash, notice))
    except InvalidSignature:
        return False
    return True


def _statement(info_hash: bytes, notice: Notice) -> bytes:
    """What the publisher signs. These words and fields are a released format."""
    fields: tuple[object, ...]
    match notice:
        case SignedHash():
            label, fields = "seal", (notice.generation, notice.size, notice.digest, notice.keep_from)
            fields += (notice.length,) * bool(notice.length)
        case Abort():
            label, fields = "abort", (notice.reason,)
        case Hashes():
            label, fields = "hashes", (notice.number, notice.until, notice.hashes, notice.digests)
            fields += (notice.plain, notice.compressed) * notice.settles
        case SignedVersion():
            label, fields = "version", (notice.number, notice.serial, notice.addresses)
        case Delta():
            place = notice.kind, notice.generation, notice.number, notice.parts
            label, fields = "delta", (*place, blake3(notice.data).digest())
        case Group():
            label, fields = "group", notice[:-1]
        case Data():
            label, fields = "data", (notice.generation, notice.kernel, blake3(notice.payload).digest())
    return msgpack.packb((f"shiftcast {label}", info_hash, *fields))


class Publisher:
    """The source's metainfo, with the key that signs its notices: a channel's, or one that is used once."""

    def __init__(self, plan: Plan, manifest: bytes = b"", key: Ed25519PrivateKey | None = None) -> None:
        self._key = key or Ed25519PrivateKey.generate()
        self._began = time.monotonic()
        if plan.manifest_size:
            starts = range(0, len(manifest), plan.generation_bytes)
            manifest = b"".join(blake3(manifest[at : at + plan.generation_bytes]).digest() for at in starts)
        self.metainfo = Metainfo(plan, self._key.public_key().public_bytes_raw(), manifest)

    def sign(self, notice: Signable) -> Signable:
        return notice._replace(signature=self._key.sign(self.metainfo.statement(notice)))

    def signed_hash(self, generation: int, data: bytes, keep_from: int, length: int = 0) -> SignedHash:
        plan = self.metainfo.plan
        digest = (
            digest_of(plan, data, time.monotonic() - self._began)
            if Feature.LIVE_MESH in plan.features
            else blake3(data).digest()
        )
        return self.sign(SignedHash(generation, len(data), digest, keep_from, b"", length))

    def prove(self, data: Data) -> bytes:
        return self._key.sign(self.metainfo.statement(data))

    def abort(self, reason: str) -> Abort:
        return self.sign(Abort(reason[:2000], b""))
